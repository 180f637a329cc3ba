"""Importance sampling in JAX: expectations, evidences, integrals and rare events, with honest error bars."""

from isopt import interop, objectives, optimal, plot, proposals
from isopt._adaptation.adapt import Adaptation, adapt
from isopt._adaptation.fit import fit
from isopt._core.result import Estimate
from isopt._core.status import ReliabilityWarning, Status
from isopt._files.archive import load, save
from isopt._sampling.draws import WeightedDraws, sample
from isopt._tasks.estimate import estimate
from isopt._weights.estimators import ess, importance, log_normalizer, snis
from isopt._weights.psis import psis
from isopt._weights.resample import resample

__version__ = "0.1.0"

__all__ = [
    "Adaptation",
    "Estimate",
    "ReliabilityWarning",
    "Status",
    "WeightedDraws",
    "adapt",
    "ess",
    "estimate",
    "fit",
    "importance",
    "interop",
    "load",
    "log_normalizer",
    "objectives",
    "optimal",
    "plot",
    "proposals",
    "psis",
    "resample",
    "sample",
    "save",
    "snis",
]
