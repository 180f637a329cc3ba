"""Energy-based models: densities φ(y | θ) whose normalising constant Z(θ) is unknown.

A model is a function `log_density(y, theta, *args)` of one observation and one parameter.
One set of draws gives log Z(θ) for many θ at once, and as a differentiable function of θ.
"""

from isopt.ebm._likelihood import maximum_likelihood
from isopt.ebm._partition import log_partition, optimal_proposal

__all__ = ["log_partition", "maximum_likelihood", "optimal_proposal"]
