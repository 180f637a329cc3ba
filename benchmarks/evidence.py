"""`isopt.evidence` against a bridge with a fitted normal, on the same 4 chains of 1,000 draws.

The baseline follows the defaults of R's bridgesampling: the first half of each chain fits the
normal, and the second half meets as many draws from it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import parser, print_table, timed
from jax.scipy.stats import norm
from scipy import integrate, special, stats

import isopt

EFFECTS, ERRORS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def banana(x):
    return norm.logpdf(x[0], 0, 10) + norm.logpdf(x[1], 3 - 0.03 * x[0] ** 2)


def funnel(x):
    return norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:] * jnp.exp(-x[0] / 2)).sum() - 4.5 * x[0]


def schools_likelihood(offsets, mean, scale):
    return norm.logpdf(EFFECTS, mean + scale * offsets, ERRORS).sum()


def eight_schools(x):
    """Rubin's (1981) data, non-centred, with a half-Cauchy prior on the scale."""
    scale_prior = jnp.log(0.4 / np.pi) + x[9] - jax.nn.softplus(2 * (x[9] - np.log(5)))
    prior = norm.logpdf(x[:8]).sum() + norm.logpdf(x[8], 0, 5) + scale_prior
    return prior + schools_likelihood(x[:8], x[8], jnp.exp(x[9]))


def schools_log_z():
    def given_scale(share):
        variances = ERRORS**2 + stats.halfcauchy.ppf(share, scale=5) ** 2
        return np.exp(
            30 + stats.multivariate_normal(cov=np.diag(variances) + 25, allow_singular=True).logpdf(EFFECTS)
        )

    return np.log(integrate.quad(given_scale, 0, 0.999)[0]) - 30


def banana_draws(runs):
    z = np.random.default_rng(0).standard_normal((runs, 4, 1000, 2))
    return np.stack([10 * z[..., 0], z[..., 1] + 3 - 3 * z[..., 0] ** 2], axis=-1)


def banana_walks(runs):
    """Random-walk Metropolis, each chain from an exact draw. A chain seldom reaches the ends of the arms."""
    rng, x, path = np.random.default_rng(1), banana_draws(runs)[:, :, 0], []

    def energy(x):
        return 0.5 * ((x[..., 0] / 10) ** 2 + (x[..., 1] - 3 + 0.03 * x[..., 0] ** 2) ** 2)

    for _ in range(1000):
        moved = x + [8, 2] * rng.standard_normal(x.shape)
        x = np.where((energy(moved) - energy(x) < rng.exponential(size=(runs, 4)))[..., None], moved, x)
        path.append(x)
    return np.stack(path, axis=2)


def funnel_draws(runs):
    z = np.random.default_rng(0).standard_normal((runs, 4, 1000, 10))
    return np.concatenate([3 * z[..., :1], z[..., 1:] * np.exp(1.5 * z[..., :1])], axis=-1)


def schools_draws(runs, use_nuts):
    """One long chain, cut into pieces with gaps between them."""
    import blackjax

    @jax.jit
    def chain(warm_key, key):
        if use_nuts:
            warm_up = blackjax.window_adaptation(blackjax.nuts, eight_schools, target_acceptance_rate=0.9)
            (state, parameters), _ = warm_up.run(warm_key, jnp.zeros(10), 600)
            step = blackjax.nuts(eight_schools, **parameters).step
        else:
            walk = blackjax.normal_random_walk(eight_schools, 0.7 * jnp.ones(10).at[8].set(3))
            state, step = walk.init(jnp.zeros(10)), walk.step

        def advance(state, key):
            state = step(key, state)[0]
            return state, state.position

        return jax.lax.scan(advance, state, jax.random.split(key, runs * 4 * (1000 + gap)))[1]

    gap = 50 if use_nuts else 1000
    return np.asarray(chain(*jax.random.split(jax.random.key(0)))).reshape(runs, 4, -1, 10)[:, :, gap:]


def normal_bridge(seed, log_density, draws):
    first, x = (half.reshape(-1, draws.shape[-1]) for half in np.split(draws, 2, axis=1))
    normal = stats.multivariate_normal(first.mean(0), np.cov(first.T))
    y = normal.rvs(len(x), random_state=seed)
    at_x, at_y = (np.asarray(log_density(points), float) - normal.logpdf(points) for points in (x, y))
    log_z, step = np.median(at_x), np.inf
    while abs(step) > 1e-6:
        step = np.log(special.expit(at_y - log_z).sum() / special.expit(log_z - at_x).sum())
        log_z += step
    return log_z


def compare(name, log_density, log_z, datasets):
    batched = jax.jit(jax.vmap(log_density))
    baseline, plain, full = (
        [timed(method, seed, draws) for seed, draws in enumerate(datasets)]
        for method in (
            lambda seed, draws: normal_bridge(seed, batched, draws),
            lambda seed, draws: isopt.evidence(
                jax.random.key(seed), log_density, draws, chains=True, method="gaussian"
            ),
            lambda seed, draws: isopt.evidence(jax.random.key(seed), log_density, draws, chains=True),
        )
    )

    def rmse(runs):
        return float(
            np.sqrt(np.mean([(float(getattr(result, "value", result)) - log_z) ** 2 for result, _ in runs]))
        )

    covered = sum(low <= log_z <= high for low, high in (result.interval() for result, _ in full))
    counts = f"{covered}/{len(full)}", f"{sum(bool(result.ok) for result, _ in full)}/{len(full)}"
    seconds = [float(np.median([seconds for _, seconds in runs[1:]])) for runs in (baseline, full)]
    return (name, rmse(baseline), rmse(plain), rmse(full), *counts), (
        name,
        *seconds,
        plain[0][1] + full[0][1],
    )


def main():
    options = parser(__doc__)
    options.add_argument("--runs", type=int, default=12, help="sets of draws for each problem")
    options = options.parse_args()
    runs = 2 if options.quick else max(options.runs, 2)
    rows = [compare("banana, exact", banana, 0.0, banana_draws(runs))]
    if not options.quick:
        rows.append(compare("banana, random walk", banana, 0.0, banana_walks(runs)))
        rows.append(compare("funnel, exact", funnel, 0.0, funnel_draws(runs)))
        for sampler in ("NUTS", "random walk"):
            draws = schools_draws(runs, sampler == "NUTS")
            rows.append(compare(f"eight schools, {sampler}", eight_schools, schools_log_z(), draws))
    errors, times = zip(*rows, strict=True)
    print("RMSE of log Z")
    print_table(["draws", "normal bridge", 'method="gaussian"', "evidence", "95% covers", "ok"], errors)
    print("Seconds. Later problems reuse some of what earlier ones compiled.")
    print_table(["draws", "normal bridge", "evidence", "first calls of both methods"], times)


if __name__ == "__main__":
    main()
