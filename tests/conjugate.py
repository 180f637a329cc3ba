"""A regression with known noise and normal priors, in which everything has a closed form."""

from typing import NamedTuple

import numpy as np
from scipy import signal, stats

import isopt


def markov_noise(seed, shape, correlation=0.0):
    """Standard normal `(chain, draw, ...)` noise, autoregressive along the draws."""
    noise = np.random.default_rng(seed).normal(size=shape)
    noise[:, 1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], noise, axis=1)


class Regression(NamedTuple):
    """y ~ N(x β, 1) and β ~ N(loc, scale²)."""

    x: np.ndarray
    y: np.ndarray
    loc: float = 0.0
    scale: float = 3.0

    @classmethod
    def simulated(cls, size=30, outliers=False, seed=0):
        rng = np.random.default_rng(seed)
        x = np.column_stack([np.ones(size), rng.normal(size=(size, 2))])
        y = x @ [1.0, 0.5, -1.0] + rng.normal(size=size)
        if outliers:
            x[0, 1], y[0] = 12, -12
            x[1, 2], y[1] = -8, 0
        return cls(x, y)

    def posterior(self, prior_power=1.0, likelihood_power=1.0):
        precision = prior_power / self.scale**2
        covariance = np.linalg.inv(precision * np.eye(3) + likelihood_power * self.x.T @ self.x)
        return covariance @ (precision * self.loc + likelihood_power * self.x.T @ self.y), covariance

    def draws(self, seed=0, chains=4, length=1000, correlation=0.0):
        mean, covariance = self.posterior()
        return mean + markov_noise(seed, (chains, length, 3), correlation) @ np.linalg.cholesky(covariance).T

    def log_likelihood(self, beta):
        return stats.norm.logpdf(self.y, beta @ self.x.T)

    @property
    def _marginal(self):
        return self.loc * self.x.sum(1), np.eye(self.y.size) + self.scale**2 * self.x @ self.x.T

    @property
    def log_z(self):
        return stats.multivariate_normal.logpdf(self.y, *self._marginal)

    @property
    def elpd(self):
        return normal_elpd(self.y, *self._marginal)

    def model(self):
        return isopt.interop.from_numpyro(regression, self.x, self.y, np.array([self.loc, self.scale]))


def normal_elpd(y, mean, covariance):
    """log p(yᵢ | the others), for jointly normal y."""
    precision = np.linalg.inv(covariance)
    return stats.norm.logpdf(precision @ (y - mean) / precision.diagonal(), 0, precision.diagonal() ** -0.5)


def regression(x, y, prior):
    import numpyro
    from numpyro.distributions import Normal

    beta = numpyro.sample("beta", Normal(prior[0], prior[1]).expand([3]))
    numpyro.sample("y", Normal(x @ beta), obs=y)
