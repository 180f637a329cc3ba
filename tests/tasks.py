"""Every public function that takes a user's function, on one tiny problem.

Each task is `task(key, log_density, args)`. For `log_density(x, *args) = −(x − m)²/2` it returns about m.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import isopt
from isopt import ebm, latent, mis, noisy, normalizers, objectives, optimal, theory
from isopt.proposals import normal

WIDE = normal(0.5, 2.0)
PAIR = [normal(-1.0, 2.0), normal(2.0, 2.0)]
COUNT = 8192
LOG_ROOT = 0.5 * np.log(2 * np.pi)
NORMALS = np.random.default_rng(0).normal(size=2000).astype(np.float32)


def peak(fn, args):
    """m, from two values of the density."""
    return fn(jnp.ones(()), *args) - fn(jnp.zeros(()), *args) + 0.5


def tilted(fn):
    """The standard normal, times eᵐ."""
    return lambda x, *args: norm.logpdf(x) + peak(fn, args)


def keyed(fn):
    return lambda key, x, *args: fn(x, *args) + 0.1 * jax.random.normal(key)


def family(fn):
    return lambda y, theta, *args: fn(y + theta, *args)


def middle(proposal):
    grid = np.linspace(-6, 8, 141, dtype=np.float32)
    return 0.1 * jnp.exp(proposal.log_prob(grid)) @ grid


def _batch(**options):
    def task(key, fn, args):
        shifted = lambda x, shift: fn(x - shift, *args)  # noqa: E731
        options.update(args=(np.zeros(2),), proposal=WIDE, tol=0.03)
        return isopt.batch(isopt.estimate, key, shifted, **options).value[1]

    return task


def _probability(key, fn, args):
    score = lambda x, *args: x + peak(fn, args)  # noqa: E731
    density = lambda x, *args: norm.logpdf(x)  # noqa: E731
    result = isopt.probability(key, score, density, args=args, proposal=WIDE, log_z=0.0, rtol=0.003)
    return jax.scipy.special.ndtri(result.value)


def _isir_step(key, fn, args):
    state = isopt.isir_init(key, fn, WIDE, pool_size=COUNT, args=args)
    pool = isopt.isir_step(key, state, fn, WIDE, pool_size=COUNT, args=args)[1]
    return pool.weights @ pool.points


def _temper(key, fn, args):
    prior = lambda x, *args: norm.logpdf(x)  # noqa: E731
    draw = lambda key, *args: jax.random.normal(key)  # noqa: E731
    likelihood = lambda x, *args: peak(fn, args) + 0 * x  # noqa: E731
    options = {"num_particles": 64, "schedule": [0.0, 1.0], "max_steps": 1}
    return normalizers.temper(key, prior, draw, likelihood, args=args, **options).value


def _variance(key, fn, args):
    """The variance of f = √(m + 1) x under the standard normal is m + 1."""
    f = lambda x, *args: jnp.sqrt(peak(fn, args) + 1) * x  # noqa: E731
    return theory.variance(lambda x, *_: norm.logpdf(x), normal(0.0), f, args=args).value - 1


def _integrand(fn):
    return lambda x, *args: x * jnp.exp(fn(x, *args) - LOG_ROOT)


TASKS = {
    "estimate": lambda k, fn, args: isopt.estimate(k, fn, args=args, proposal=WIDE, tol=0.03).value,
    "target-aware": lambda k, fn, args: (
        isopt.estimate(k, fn, args=args, proposal=WIDE, tol=0.03, target_aware=1).value
    ),
    "fit": lambda k, fn, args: middle(isopt.fit(k, fn, init=0.0, args=args, method="gaussian")),
    "sample": lambda k, fn, args: isopt.sample(k, fn, WIDE, COUNT, args=args).expect().value,
    "integrate": lambda k, fn, args: (
        isopt.integrate(k, _integrand(fn), -6.0, 8.0, args=args, method="plain", atol=0.01).value
    ),
    "probability": _probability,
    "evidence": lambda k, fn, args: (
        isopt.evidence(k, tilted(fn), NORMALS, args=args, method="gaussian").value
    ),
    "adapt": lambda k, fn, args: isopt.adapt(k, fn, WIDE, args=args, num_steps=300).proposal.loc,
    "score_climbing": lambda k, fn, args: isopt.score_climbing(k, fn, WIDE, args=args).proposal.loc,
    "isir": lambda k, fn, args: isopt.isir(k, fn, WIDE, pool_size=16, num_steps=512, args=args).value,
    "isir_step": _isir_step,
    "unbiased_snis": lambda k, fn, args: (
        isopt.unbiased_snis(k, fn, WIDE, max_evaluations=4 * COUNT, args=args).value
    ),
    "batch in turn": _batch(),
    "batch in blocks": _batch(block_size=2),
    "mis.estimate": lambda k, fn, args: mis.estimate(k, fn, PAIR, args=args, tol=0.03).value,
    "mis.integrate": lambda k, fn, args: mis.integrate(k, _integrand(fn), PAIR, args=args, atol=0.01).value,
    "mis.sample": lambda k, fn, args: mis.sample(k, fn, PAIR, COUNT, args=args).expect().value,
    "noisy.estimate": lambda k, fn, args: (
        noisy.estimate(k, keyed(fn), args=args, proposal=WIDE, tol=0.02).value
    ),
    "noisy.sample": lambda k, fn, args: noisy.sample(k, keyed(fn), WIDE, COUNT, args=args).expect().value,
    "ebm.log_partition": lambda k, fn, args: ebm.log_partition(
        k, family(tilted(fn)), np.zeros(1), args=args, proposal=WIDE
    ).value[0],
    "ebm.maximum_likelihood": lambda k, fn, args: (
        ebm.maximum_likelihood(k, family(fn), 0.0, NORMALS, args=args, proposal=WIDE).value
    ),
    "latent.iwae_loss": lambda k, fn, args: -latent.iwae_loss(WIDE, k, tilted(fn), COUNT, args=args),
    "objectives.reverse_kl": lambda k, fn, args: (
        -jax.grad(lambda loc: objectives.reverse_kl(normal(loc), k, fn, 256, args=args))(0.0)
    ),
    "optimal.pilot": lambda k, fn, args: (
        optimal.pilot(k, fn, args=args, proposal=WIDE, num_samples=COUNT).value
    ),
    "optimal.general": lambda k, fn, args: (
        2
        * isopt.sample(k, optimal.general(lambda x, *a: 2 * fn(2 * x, *a)), WIDE, COUNT, args=args)
        .expect()
        .value
    ),
    "theory.variance": _variance,
    "normalizers.temper": _temper,
    "normalizers.umbrella": lambda k, fn, args: normalizers.umbrella(k, tilted(fn), WIDE, args=args).value,
}
