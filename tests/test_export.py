"""Every public computation lowers for CUDA and TPU. That shows no more than lowering: nothing is compiled."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import isopt
from isopt import ebm, latent, mis, noisy, normalizers, objectives, optimal, proposals, theory

ZEROS, BETAS, BUDGET = np.zeros(2), np.linspace(0, 1, 4), {"max_evaluations": 2**20}
Q = proposals.student_t(4, ZEROS, scale_matrix=np.eye(2))
LINE, PAIR = proposals.normal(0.0), [Q, proposals.normal(ZEROS, cov=np.eye(2))]


def density(x):
    """It multiplies no matrices, so every product in a program is isopt's own."""
    return -0.5 * jnp.sum(x**2)


def energy(y, theta):
    return theta * density(y)


def noisy_density(key, x):
    return density(x) + jax.random.normal(key)


def families(key, w):
    boxed = [proposals.uniform(ZEROS, 1.0), proposals.piecewise(w[None, :2], w[None, :2] + 1)]
    grids = [proposals.vegas(ZEROS, 1.0, smooth=smooth) for smooth in (True, False)]
    every = proposals.mixture([*PAIR, proposals.flow(w[:2]), *boxed, *grids])
    points = every.sample(key, w.size)
    return every.log_prob(points), [each.refit(points, w) for each in (boxed[1], *grids)]


def on_draws(key, w):
    draws = isopt.sample(key, density, Q, 64, sobol=True)
    return draws.expect(), draws.resample(key, 8), isopt.interop.summary(draws)


def on_ladders(key, w):
    ladder = BETAS, w.reshape(4, -1)
    return normalizers.thermodynamic(*ladder), normalizers.stepping_stones(*ladder)


def comparisons(key, w):
    first, second = isopt.log_normalizer(w), isopt.log_normalizer(-w)
    return isopt.log_bayes_factor(first, second), isopt.model_probabilities([first, second]), first.interval()


def gradients(key, w):
    losses = [getattr(objectives, name) for name in ("chi2", "reverse_kl", "renyi", "jensen_shannon")]
    losses += [objectives.forward_kl, objectives.jeffreys, latent.iwae_loss]
    return jax.grad(lambda q: sum(loss(q, key, density, 8) for loss in losses))(Q)


def optima(key, w):
    targets = [
        optimal.snis(density, mean=ZEROS, log_z=0.0),
        optimal.joint(density, mean=ZEROS, log_z=0.0, scale=1.0),
        optimal.standard(density, log_z=0.0),
        optimal.noisy(density, density),
    ]
    return [target(w[:2]) for target in targets], optimal.efficiency(key, targets[0], Q)


def bounds(key, w):
    moments = {"second_moment": w[0], "max_weight": w[1]}
    return theory.snis_bounds(9, **moments), theory.br_snis_bounds(9, 4, 2, **moments)


# Each takes a key and 64 numbers.
PARTS = {
    "weights": lambda key, w: (isopt.snis(w, w, method="jackknife"), isopt.importance(w, w), isopt.ess(w)),
    "smoothing": lambda key, w: (isopt.psis(w), isopt.resample(key, w, 8), isopt.br_snis(key, w, w)),
    "adapt": lambda key, w: isopt.adapt(key, density, Q),
    "isir": lambda key, w: isopt.isir(key, density, Q, pool_size=4, num_steps=64),
    "estimate": lambda key, w: isopt.estimate(key, density, init=w[:2], lower=-9.0),
    "integrate": lambda key, w: isopt.integrate(key, density, w[:2], 9.0),
    "probability": lambda key, w: isopt.probability(key, lambda x: x.sum() - w[0], init=ZEROS),
    "evidence": lambda key, w: isopt.evidence(key, density, jnp.tile(w, 8).reshape(-1, 2)),
    "families": families,
}
MORE_PARTS = {
    **{fn.__name__: fn for fn in (on_draws, on_ladders, comparisons, gradients, optima, bounds)},
    "derivative": lambda key, w: jax.grad(lambda t: isopt.estimate(key, energy, args=(t,), proposal=Q).log_z)(
        w[0]
    ),
    "batch": lambda key, w: isopt.batch(isopt.estimate, key, energy, args=(w,), proposal=Q),
    "fit": lambda key, w: isopt.fit(key, density, init=w[:2]),
    "probability_under": lambda key, w: isopt.probability(key, lambda x: x.sum() - w[0], density, init=ZEROS),
    "isir_step": lambda key, w: isopt.isir_step(
        key, isopt.isir_init(key, density, Q, pool_size=4), density, Q, pool_size=4
    ),
    "unbiased_snis": lambda key, w: isopt.unbiased_snis(key, density, Q, **BUDGET),
    "score_climbing": lambda key, w: isopt.score_climbing(key, density, Q),
    "pilot": lambda key, w: optimal.pilot(key, density, proposal=Q),
    "mis.estimate": lambda key, w: mis.estimate(key, density, PAIR),
    "mis.integrate": lambda key, w: mis.integrate(key, density, PAIR),
    "mis.sample": lambda key, w: mis.sample(key, density, PAIR, 64).expect(),
    "mis.tune": lambda key, w: mis.tune(key, density, PAIR, 1000),
    "mis.pool": lambda key, w: mis.pool(w, jnp.stack([w, -w], 1), np.arange(64) % 2, w),
    "mis.arrays": lambda key, w: (mis.weights(w), mis.allocate(w, 1000), mis.combine(w, w)),
    "noisy.estimate": lambda key, w: noisy.estimate(key, noisy_density, proposal=Q),
    "noisy.fit": lambda key, w: noisy.fit(key, noisy_density, init=w[:2]),
    "noisy.adapt": lambda key, w: noisy.adapt(key, noisy.lognormal(density, 1.0), Q),
    "noisy.sample": lambda key, w: noisy.sample(key, noisy.bernoulli(density, 0.0), Q, 64),
    "theory.variance": lambda key, w: theory.variance(energy, LINE, args=(w[0],)),
    "theory.mis_variance": lambda key, w: theory.mis_variance(energy, [LINE, LINE], args=(w[0],)),
    "bridge": lambda key, w: (normalizers.bridge(w, -w), normalizers.ratio(w, -w, w)),
    "reciprocal": lambda key, w: (
        normalizers.reciprocal(w, -w),
        normalizers.partition_kernel(w, np.arange(64) % 2, w[:2]),
    ),
    "means": lambda key, w: (normalizers.harmonic_mean(w), normalizers.naive_monte_carlo(w)),
    "temper": lambda key, w: normalizers.temper(key, density, jax.random.normal, density),
    "umbrella": lambda key, w: normalizers.umbrella(key, density, Q),
    "ebm.log_partition": lambda key, w: ebm.log_partition(key, energy, w[:2], proposal=Q),
    "ebm.optimal_proposal": lambda key, w: ebm.optimal_proposal(key, energy, w[:2], init=0.0),
    "ebm.maximum_likelihood": lambda key, w: ebm.maximum_likelihood(key, energy, 1.0, w, proposal=LINE),
}


@pytest.mark.parametrize(
    "name", [*PARTS, *(pytest.param(name, marks=pytest.mark.slow) for name in MORE_PARTS)]
)
def test_it_lowers_without_callbacks_and_multiplies_at_full_precision(name, key, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # so that chunks have an accelerator's size
    program = jax.jit(lambda *inputs: jax.tree.leaves((PARTS | MORE_PARTS)[name](*inputs)))
    text = jax.export.export(program, platforms=["cuda", "tpu"])(key, jnp.zeros(64)).mlir_module()
    assert "callback" not in " ".join(re.findall(r"custom_call @(\w+)", text))
    assert not [
        line for line in text.splitlines() if "stablehlo.dot_general" in line and "HIGHEST" not in line
    ]
