"""Hierarchical models of real data, as a user would write them. `MODELS[name]()` gives (model, data)."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample
from scipy.stats import zscore
from sklearn.datasets import load_diabetes
from statsmodels.datasets import grunfeld, macrodata, star98


def two_levels(y, sigma):
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    with plate("group", len(y)):
        sample("y", dist.Normal(sample("theta", dist.Normal(mu, tau)), sigma), obs=y)


def eight_schools():
    return two_levels, (
        np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
        np.array([15.0, 10, 16, 11, 9, 11, 10, 18]),
    )


def varying_slopes():
    """The investment of 11 firms over 20 years."""

    def model(firm, design, y):
        with plate("term", design.shape[1], dim=-1):
            mu, tau = sample("mu", dist.Normal(0, 2)), sample("tau", dist.HalfNormal(1))
            with plate("firm", 11, dim=-2):
                beta = sample("beta", dist.Normal(mu, tau))
        sample("y", dist.Normal((design * beta[firm]).sum(1), sample("sigma", dist.HalfNormal(1))), obs=y)

    data = grunfeld.load_pandas().data
    y, *columns = zscore(np.log(data[["invest", "value", "capital"]].to_numpy())).T
    return model, (data["firm"].factorize()[0], np.column_stack([np.ones(len(y)), *columns]), y)


def binomial_glmm():
    """Pupils above the national median in 303 school districts."""

    def model(design, pupils, above):
        beta = sample("beta", dist.Normal(0, 2.5).expand([design.shape[1]]))
        sigma = sample("sigma", dist.HalfNormal(1))
        with plate("district", len(above)):
            logits = design @ beta + sample("effect", dist.Normal(0, sigma))
            sample("above", dist.Binomial(pupils, logits=logits), obs=above)

    data = star98.load_pandas()
    design = np.column_stack([np.ones(len(data.exog)), zscore(data.exog.to_numpy()[:, :6])])
    counts = data.endog.to_numpy().astype(int)
    return model, (design, counts.sum(1), counts[:, 0])


def horseshoe():
    """The progress of diabetes, on ten measurements."""

    def model(x, y):
        tau = sample("tau", dist.HalfNormal(0.3))
        with plate("feature", x.shape[1]):
            beta = tau * sample("local", dist.HalfCauchy(1)) * sample("z", dist.Normal())
        sample("y", dist.Normal(x @ beta, sample("sigma", dist.HalfNormal(1))), obs=y)

    return model, tuple(map(zscore, load_diabetes(return_X_y=True)))


def volatility():
    """202 quarters of growth in the United States."""

    def model(growth):
        level, memory = sample("level", dist.Normal(0, 3)), sample("memory", dist.Beta(5, 1.5))
        shocks = sample("sigma", dist.HalfNormal(1)) * sample("z", dist.Normal().expand([len(growth)]))
        path = jax.lax.scan(lambda last, shock: (memory * last + shock,) * 2, jnp.zeros(()), shocks)[1]
        sample("growth", dist.Normal(0, jnp.exp((level + path) / 2)), obs=growth)

    growth = 100 * np.diff(np.log(macrodata.load_pandas().data["realgdp"].to_numpy()))
    return model, (growth - growth.mean(),)


MODELS = {
    build.__name__.replace("_", " "): build
    for build in (eight_schools, varying_slopes, binomial_glmm, horseshoe, volatility)
}
