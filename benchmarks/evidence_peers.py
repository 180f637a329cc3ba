"""log Z with no draws given: `isopt.estimate` and `temper`, BlackJAX's tempered SMC, and nautilus.

Every prior is a standard normal, so all four see the same problem. Times of the JAX methods are
for a first call, with compilation, and then the median of later ones. nautilus runs once.
"""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import extend_params, resampling
from common import parser, print_table, timed
from evidence import schools_likelihood, schools_log_z
from jax.scipy.stats import norm
from scipy import special, stats

import isopt


def log_prior(z):
    return norm.logpdf(z).sum()


def schools(z):
    return schools_likelihood(z[:8], 5 * z[8], 5 / jnp.tan(np.pi / 2 * jnp.maximum(norm.cdf(-z[9]), 1e-6)))


def two_peaks(z):
    return jnp.logaddexp(norm.logpdf(z, 1.0, 0.1).sum(), norm.logpdf(z, -0.5, 0.2).sum())


def two_peaks_log_z(dim):
    return np.logaddexp(*(dim * stats.norm.logpdf([1.0, -0.5], 0, np.hypot(1, [0.1, 0.2]))))


def with_estimate(log_likelihood, dim):
    def log_density(z):
        return log_prior(z) + log_likelihood(z)

    def nothing(z):
        return ()

    return lambda key: isopt.estimate(key, log_density, nothing, init=np.zeros(dim)).log_z


def with_temper(log_likelihood, dim):
    def sample_prior(key):
        return jax.random.normal(key, (dim,))

    return lambda key: isopt.normalizers.temper(key, log_prior, sample_prior, log_likelihood).log_z


def with_smc(log_likelihood, dim):
    """4,096 particles, an ESS of 0.8 at each step, and 5 moves of HMC whose step suits the narrowest peak."""
    moves = {"step_size": 0.08, "inverse_mass_matrix": jnp.ones(dim), "num_integration_steps": 10}
    kernel = blackjax.hmc.build_kernel(), blackjax.hmc.init, extend_params(moves)
    smc = blackjax.adaptive_tempered_smc(
        log_prior, log_likelihood, *kernel, resampling.systematic, 0.8, num_mcmc_steps=5
    )

    def step(carry):
        key, state, log_z = carry
        key, step_key = jax.random.split(key)
        state, info = smc.step(step_key, state)
        return key, state, log_z + info.log_likelihood_increment

    @jax.jit
    def run(key):
        key, draw_key = jax.random.split(key)
        start = key, smc.init(jax.random.normal(draw_key, (4096, dim))), 0.0
        return jax.lax.while_loop(lambda carry: carry[1].tempering_param < 1, step, start)[2]

    return run


def with_nautilus(log_likelihood, dim, live):
    import nautilus

    batched = jax.jit(jax.vmap(log_likelihood))
    sampler = nautilus.Sampler(
        special.ndtri,
        lambda z: np.asarray(batched(z), float),
        n_dim=dim,
        n_live=live,
        vectorized=True,
        seed=0,
    )
    sampler.run(discard_exploration=True)
    return sampler.log_z


def rows(name, log_likelihood, dim, log_z, methods, runs, live):
    for label, build in methods.items():
        run = build(log_likelihood, dim)
        values, seconds = np.array([timed(run, jax.random.key(seed)) for seed in range(runs)], float).T
        yield name, label, np.sqrt(np.mean((values - log_z) ** 2)), seconds[0], np.median(seconds[1:])
    if live:
        value, seconds = timed(with_nautilus, log_likelihood, dim, live)
        yield name, f"nautilus, {live} live points", abs(value - log_z), seconds, seconds


def main():
    options = parser(__doc__)
    options.add_argument("--problem", choices=["eight_schools", "two_peaks"], default="eight_schools")
    options.add_argument("--live", type=int, default=1000, help="live points of nautilus; 0 leaves it out")
    options = options.parse_args()
    methods = {"isopt.estimate": with_estimate, "isopt temper": with_temper, "BlackJAX SMC": with_smc}
    if options.quick:
        del methods["isopt temper"]
        table = rows("two peaks, 2-d", two_peaks, 2, two_peaks_log_z(2), methods, 2, 0)
    elif options.problem == "two_peaks":
        table = rows("two peaks, 4-d", two_peaks, 4, two_peaks_log_z(4), methods, 6, options.live)
    else:
        table = rows("eight schools", schools, 10, schools_log_z(), methods, 6, options.live)
    print_table(["problem", "method", "RMSE of log Z", "first call, s", "later calls, s"], table)


if __name__ == "__main__":
    main()
