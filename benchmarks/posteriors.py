"""Posteriors of real data, over unconstrained points. `POSTERIORS[name]()` gives `(dim, log_density)`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from hard_targets import log_half_cauchy, normal
from sklearn import datasets
from statsmodels.datasets import cpunish, sunspots


def _design(columns):
    """Standardised, with an intercept."""
    return jnp.asarray(np.column_stack([np.ones(len(columns)), (columns - columns.mean(0)) / columns.std(0)]))


def _regression(design, y):
    def log_density(x):
        prior = normal(x[:-1], 0, math.log(100)).sum() + log_half_cauchy(x[-1], 25)
        return prior + normal(y, design @ x[:-1], x[-1]).sum()

    return design.shape[1] + 1, log_density


def eight_schools():
    y, log_sigma = (
        jnp.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
        jnp.log(jnp.array([15.0, 10, 16, 11, 9, 11, 10, 18])),
    )

    def log_density(x):
        prior = normal(x[:8]).sum() + normal(x[8], 0, math.log(5)) + log_half_cauchy(x[9], 5)
        return prior + normal(y, x[8] + jnp.exp(x[9]) * x[:8], log_sigma).sum()

    return 10, log_density


def diabetes_linear():
    columns, y = datasets.load_diabetes(return_X_y=True)
    return _regression(_design(columns), jnp.asarray(y))


def sunspots_autoregression():
    y = sunspots.load_pandas().data["SUNACTIVITY"].to_numpy()
    lags = np.column_stack([np.ones(len(y) - 9), *(y[9 - k : -k] for k in range(1, 10))])
    return _regression(jnp.asarray(lags), jnp.asarray(y[9:]))


def executions_poisson():
    data = cpunish.load_pandas()
    design, counts = _design(data.exog.to_numpy()), jnp.asarray(data.endog.to_numpy())
    return 7, lambda x: normal(x).sum() + (counts * (design @ x) - jnp.exp(design @ x)).sum()


def breast_cancer_logistic():
    columns, y = datasets.load_breast_cancer(return_X_y=True)
    signed = (2 * y - 1)[:, None] * _design(columns)
    return 31, lambda x: normal(x).sum() + jax.nn.log_sigmoid(signed @ x).sum()


POSTERIORS = {
    build.__name__.replace("_", " "): build
    for build in (
        eight_schools,
        diabetes_linear,
        sunspots_autoregression,
        executions_poisson,
        breast_cancer_logistic,
    )
}
