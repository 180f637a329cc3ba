"""`loo` against refitting its failed folds by BlackJAX's NUTS, and its peak memory on many observations.

A failed fold has a Pareto k above 0.7. Each NUTS fit is 4 chains of 1,000 steps of warm-up and 1,000 draws,
and one compiled program serves all. Its time is extrapolated from the worst three folds, except with --full.
Times are CPU seconds.
"""

import multiprocessing
import resource
import time

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from common import parser, print_table
from scipy import special, stats
from sklearn import datasets
from statsmodels.datasets import cpunish

import isopt

NUM_CHAINS = 4
PRIOR = 2.5  # the sd of each coefficient


def regression(family, x, y):
    beta = numpyro.sample("beta", dist.Normal(0, PRIOR).expand([x.shape[1]]))
    numpyro.sample("y", family(x @ beta), obs=y)


def design(columns):
    return np.column_stack([np.ones(len(columns)), stats.zscore(columns)])


def executions():
    data = cpunish.load_pandas()
    return lambda eta: dist.Poisson(jnp.exp(eta)), design(data.exog.to_numpy()), data.endog.to_numpy(int)


def breast_cancer():
    columns, y = datasets.load_breast_cancer(return_X_y=True)
    return dist.BernoulliLogits, design(columns), y


def cpu_timed(fn, *args):
    start = time.process_time()
    result = jax.block_until_ready(fn(*args))
    return result, time.process_time() - start


def nuts(family, x, y, length, key, left_out):
    """Draws without one observation, or with all if it is −1."""

    def log_density(beta):
        kept = jnp.where(jnp.arange(y.size) == left_out, 0, family(x @ beta).log_prob(y))
        return dist.Normal(0, PRIOR).log_prob(beta).sum() + kept.sum()

    def chain(key):
        warm_up_key, key = jax.random.split(key)
        warm_up = blackjax.window_adaptation(blackjax.nuts, log_density)
        (state, tuned), _ = warm_up.run(warm_up_key, jnp.zeros(x.shape[1]), length)

        def step(state, key):
            state, _ = blackjax.nuts(log_density, **tuned).step(key, state)
            return state, state.position

        return jax.lax.scan(step, state, jax.random.split(key, length))[1]

    return jax.lax.map(chain, jax.random.split(key, NUM_CHAINS))


def race(name, family, x, y, length, max_refits):
    jax.clear_caches()
    fit = jax.jit(lambda key, left_out: nuts(family, x, y, length, key, left_out))
    draws = {"beta": jax.block_until_ready(fit(jax.random.key(0), -1))}
    model = isopt.interop.from_numpyro(lambda x, y: regression(family, x, y), x, y)
    (found, cold), (_, warm) = (cpu_timed(isopt.loo, jax.random.key(1), model, draws) for _ in range(2))
    failed = np.argsort(-found.initial_pareto_k)[: np.sum(found.initial_pareto_k > 0.7)]
    seconds = []
    for fold in failed[:max_refits].tolist():
        beta, spent = cpu_timed(fit, jax.random.key(2 + fold), fold)
        seconds.append(spent)
        log_likelihood = family(beta @ x[fold]).log_prob(y[fold])
        theirs = special.logsumexp(log_likelihood, b=1 / log_likelihood.size)
        ours = f"{found.pointwise[fold]:.2f} ± {found.pointwise_mcse[fold]:.2f}"
        print(f"{name}, elpd of y[{fold}]: {ours} by loo, {theirs:.2f} by NUTS")
    total = np.mean(seconds) * failed.size
    return name, failed.size, bool(found.ok), float(found.mcse), cold, warm, total, total / cold, total / warm


def many_observations(size, num_draws):
    """A normal regression, whose posterior and elpd have closed forms."""
    rng = np.random.default_rng(0)
    x = design(rng.normal(size=(size, 4)))
    y = x @ rng.normal(size=5) + rng.normal(size=size)
    covariance = np.linalg.inv(x.T @ x + np.eye(5) / PRIOR**2)
    mean = covariance @ x.T @ y
    model = isopt.interop.from_numpyro(lambda x, y: regression(dist.Normal, x, y), x, y)
    draws = {"beta": rng.multivariate_normal(mean, covariance, num_draws)}
    found, seconds = cpu_timed(isopt.loo, jax.random.key(0), model, draws)
    kept = 1 - ((x @ covariance) * x).sum(1)
    exact = stats.norm.logpdf((y - x @ mean) / kept, 0, kept**-0.5).sum()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    return size, num_draws, bool(found.ok), float(found.elpd - exact), float(found.mcse), seconds, peak


def main():
    options = parser(__doc__)
    options.add_argument("--full", action="store_true", help="refit every failed fold")
    options = options.parse_args()
    # First, because a child inherits its parent's peak.
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        row = pool.apply(many_observations, (200, 1000) if options.quick else (100_000, 4000))
    print_table(["observations", "draws", "ok", "error of elpd", "mcse", "seconds", "peak MB"], [row])
    problems = {"executions": executions} | ({} if options.quick else {"breast cancer": breast_cancer})
    length, max_refits = (500, 1) if options.quick else (1000, None if options.full else 3)
    rows = [race(name, *load(), length, max_refits) for name, load in problems.items()]
    times = ["loo, cold", "loo, warm", "NUTS refits", "ratio, cold", "ratio, warm"]
    print_table(["data", "failed folds", "ok", "mcse", *times], rows)


if __name__ == "__main__":
    main()
