"""Targets seen through noise: `log_density(key, x)` returns the log of one random realisation.

Estimates converge to integrals under the realisations' mean m(x), which is the target itself if
they are unbiased. A realisation may be zero. With variance s²(x), the best proposal is ∝ √(m² + s²).
"""

from isopt.noisy._estimate import estimate, sample
from isopt.noisy._learn import adapt, fit
from isopt.noisy._models import Model, bernoulli, folded_normal, lognormal, multiplicative

__all__ = [
    "Model",
    "adapt",
    "bernoulli",
    "estimate",
    "fit",
    "folded_normal",
    "lognormal",
    "multiplicative",
    "sample",
]
