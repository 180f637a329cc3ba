"""Which measurements predict the progress of diabetes? Compare regressions by their evidence.

The data are those of Efron, Hastie, Johnstone and Tibshirani (2004), as scikit-learn ships them.
NumPyro draws from each posterior, and isopt turns the draws into log Z. The prior is conjugate,
so the exact answer can be printed beside each estimate.
"""

import argparse

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from scipy import stats
from sklearn.datasets import load_diabetes

import isopt

MODELS = [
    ("bmi", "bp", "s5", "sex", "s3"),
    ("bmi", "bp", "s5", "s1", "s2"),
    ("bmi", "bp", "s5", "sex", "s3", "s1"),
    ("bmi", "bp", "s5", "sex", "s1", "s2"),
]


def regression(design, response):
    variance = numpyro.sample("variance", dist.InverseGamma(2.0, 1.0))
    slopes = numpyro.sample("slopes", dist.Normal(0, variance**0.5).expand([design.shape[1]]))
    numpyro.sample("response", dist.Normal(design @ slopes, variance**0.5), obs=response)


def exact_log_z(design, response):
    return stats.multivariate_t(shape=(np.eye(len(design)) + design @ design.T) / 2, df=4).logpdf(response)


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--quick", action="store_true", help="two models, and short chains")
    quick = options.parse_args().quick
    data = load_diabetes()
    columns, response = (
        dict(zip(data.feature_names, stats.zscore(data.data).T, strict=True)),
        stats.zscore(data.target),
    )
    sizes = {"num_warmup": 200, "num_samples": 500} if quick else {"num_warmup": 500, "num_samples": 4000}
    mcmc = MCMC(NUTS(regression), **sizes, progress_bar=False, jit_model_args=True)

    results = {}
    for seed, names in enumerate(MODELS[:2] if quick else MODELS):
        sampler_key, key = jax.random.split(jax.random.key(seed))
        design, label = np.column_stack([columns[name] for name in names]), " ".join(names)
        mcmc.run(sampler_key, design, response)
        model = isopt.interop.from_numpyro(regression, design, response)
        draws = model.unconstrain(mcmc.get_samples(group_by_chain=True))
        result = results[label] = isopt.evidence(key, model.log_density, draws, chains=True)
        exact = exact_log_z(design, response)
        print(f"{label:<20} log Z = {result.value:.4f} ± {result.stderr:.4f}, exact {exact:.4f}")

    print(f"\nPosterior probabilities\n{isopt.model_probabilities(results)}")
    second, best = sorted(results, key=lambda label: results[label].value)[-2:]
    print(f"\nLog Bayes factor of [{best}] over [{second}]")
    print(isopt.log_bayes_factor(results[best], results[second]))


if __name__ == "__main__":
    main()
