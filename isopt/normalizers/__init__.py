"""Estimators of a normalising constant Z = ∫π. Each returns an `Estimate` whose value is log Z.

With MCMC draws, start from `isopt.evidence`; with only a prior and a likelihood, from `temper`.
Most of the others take bare arrays of log densities, and allow for autocorrelation along them.
"""

from isopt.normalizers._bridge import bridge, symmetrize
from isopt.normalizers._discretization import discretization_error
from isopt.normalizers._ladder import stepping_stones, thermodynamic
from isopt.normalizers._ratio import naive_monte_carlo, optimal_umbrella, ratio
from isopt.normalizers._reciprocal import harmonic_mean, partition_kernel, reciprocal
from isopt.normalizers._sampled import optimal_temperatures, sampled_thermodynamic
from isopt.normalizers._schedule import schedule
from isopt.normalizers._temper import temper
from isopt.normalizers._umbrella import umbrella

__all__ = [
    "bridge",
    "discretization_error",
    "harmonic_mean",
    "naive_monte_carlo",
    "optimal_temperatures",
    "optimal_umbrella",
    "partition_kernel",
    "ratio",
    "reciprocal",
    "sampled_thermodynamic",
    "schedule",
    "stepping_stones",
    "symmetrize",
    "temper",
    "thermodynamic",
    "umbrella",
]
