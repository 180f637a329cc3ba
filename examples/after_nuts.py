"""From NUTS runs to evidences, a comparison by leave-one-out, and a table of prior sensitivity.

The data are the stack loss of Brownlee (1965): 21 days of a plant, some of them outliers.
"""

import jax
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from scipy.stats import zscore
from statsmodels.datasets import stackloss

import isopt


def regression(x, y, dof):
    slopes = numpyro.sample("slopes", dist.Normal(0, 5).expand([3]))
    mean = numpyro.sample("intercept", dist.Normal(15, 10)) + x @ slopes
    numpyro.sample("y", dist.StudentT(dof, mean, numpyro.sample("noise", dist.HalfNormal(5))), obs=y)


if __name__ == "__main__":
    data = stackloss.load_pandas()
    x, y = zscore(data.exog.to_numpy()), data.endog.to_numpy()
    mcmc = MCMC(NUTS(regression), num_warmup=500, num_samples=4000, progress_bar=False, jit_model_args=True)
    scores = {}
    for name, dof in {"light tails": 30.0, "heavy tails": 3.0}.items():
        nuts_key, evidence_key, loo_key = jax.random.split(jax.random.key(len(scores)), 3)
        mcmc.run(nuts_key, x, y, dof)
        draws = mcmc.get_samples()
        model = isopt.interop.from_numpyro(regression, x, y, dof)
        evidence = isopt.evidence(
            evidence_key, model.log_density, model.unconstrain(draws), method="gaussian"
        )
        scores[name] = isopt.loo(loo_key, model, draws)
        print(f"{name}: log Z {evidence.log_z:.3f} ± {evidence.stderr:.3f}", scores[name], "", sep="\n")
    print(isopt.loo_compare(scores), end="\n\n")
    print(isopt.sensitivity(model, draws))
