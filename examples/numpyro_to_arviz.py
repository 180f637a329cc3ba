"""A NumPyro model, from its definition to its evidence and an ArviZ summary.

The data are the eight schools of Rubin (1981): the effect of coaching in each, and its standard error.
"""

import argparse

import arviz_stats
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import isopt

EFFECTS = np.array([28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0])
ERRORS = np.array([15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0])


def schools(errors, effects=None):
    mean = numpyro.sample("mean", dist.Normal(0, 5))
    spread = numpyro.sample("spread", dist.HalfCauchy(5))
    with numpyro.plate("school", len(errors)):
        offset = numpyro.sample("offset", dist.Normal())
        effect = numpyro.deterministic("effect", mean + spread * offset)
        numpyro.sample("observed", dist.Normal(effect, errors), obs=effects)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use a loose tolerance")
tol = 3e-2 if parser.parse_args().quick else 2e-3
fit_key, draw_key, resample_key = jax.random.split(jax.random.key(0), 3)

model = isopt.interop.from_numpyro(schools, ERRORS, effects=EFFECTS)
result = isopt.estimate(fit_key, model.log_density, model.constrain, init=model.init, tol=tol)
print("Posterior means, and the log evidence", result, sep="\n")

draws = isopt.sample(draw_key, model.log_density, result.proposal, 20_000)
tree = isopt.interop.to_arviz(
    resample_key, draws, model.constrain, dims={"effect": ["school"]}, coords={"school": list("ABCDEFGH")}
)
print("\nArviZ, on resampled draws")
print(arviz_stats.summary(tree, var_names=["mean", "spread", "effect"], kind="stats"))
