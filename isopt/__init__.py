"""Importance sampling in JAX: expectations, evidences, integrals and rare events, with honest error bars."""

from isopt import (
    ebm,
    fitting,
    interop,
    latent,
    mis,
    noisy,
    normalizers,
    objectives,
    optimal,
    plot,
    proposals,
    theory,
)
from isopt._adaptation.adapt import Adaptation, adapt
from isopt._adaptation.score_climbing import score_climbing
from isopt._core.blackbox import blackbox
from isopt._core.result import Estimate
from isopt._core.status import ReliabilityWarning, Status
from isopt._files.archive import load, save
from isopt._posterior.result import Posterior
from isopt._posterior.task import posterior
from isopt._reuse.loo import loo
from isopt._reuse.loo_result import Loo, LooComparison, loo_compare
from isopt._reuse.psis_loo import psis_loo
from isopt._reuse.reweight import Reweighted, reweight
from isopt._reuse.sensitivity import Sensitivity, sensitivity
from isopt._sampling.coupled import unbiased_snis
from isopt._sampling.draws import WeightedDraws, sample
from isopt._sampling.isir import isir
from isopt._sampling.isir_step import isir_init, isir_step
from isopt._tasks.batch import batch
from isopt._tasks.compare import log_bayes_factor, model_probabilities
from isopt._tasks.estimate import estimate
from isopt._tasks.evidence import evidence
from isopt._tasks.fit import fit
from isopt._tasks.integrate import integrate
from isopt._tasks.probability import probability
from isopt._weights.br_snis import br_snis
from isopt._weights.estimators import ess, importance, log_normalizer, snis
from isopt._weights.psis import psis
from isopt._weights.resample import resample

__version__ = "0.1.0"

__all__ = [
    "Adaptation",
    "Estimate",
    "Loo",
    "LooComparison",
    "Posterior",
    "ReliabilityWarning",
    "Reweighted",
    "Sensitivity",
    "Status",
    "WeightedDraws",
    "adapt",
    "batch",
    "blackbox",
    "br_snis",
    "ebm",
    "ess",
    "estimate",
    "evidence",
    "fit",
    "fitting",
    "importance",
    "integrate",
    "interop",
    "isir",
    "isir_init",
    "isir_step",
    "latent",
    "load",
    "log_bayes_factor",
    "log_normalizer",
    "loo",
    "loo_compare",
    "mis",
    "model_probabilities",
    "noisy",
    "normalizers",
    "objectives",
    "optimal",
    "plot",
    "posterior",
    "probability",
    "proposals",
    "psis",
    "psis_loo",
    "resample",
    "reweight",
    "sample",
    "save",
    "score_climbing",
    "sensitivity",
    "snis",
    "theory",
    "unbiased_snis",
]
