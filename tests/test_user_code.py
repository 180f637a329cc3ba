"""The user's own proposals, optimisers, kernels and models work, and no cache outlives what they read."""

import dataclasses
import types
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import norm
from scipy import stats
from support import assert_right

import isopt
from isopt._adaptation.adapt import optimizer_fingerprint
from isopt.proposals import Proposal, mixture, normal

KEY = jax.random.key(0)
DATA = types.SimpleNamespace(shift=np.zeros(1))


def log_density(x):
    return norm.logpdf(x, 1.0)


@dataclasses.dataclass
class Plain(Proposal):
    """Neither a pytree nor hashable."""

    scale: float

    def sample(self, key, num_samples):
        return DATA.shift[0] + self.scale * jax.random.normal(key, (num_samples,))

    def log_prob(self, x):
        return norm.logpdf(x, DATA.shift[0], self.scale)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Registered(Plain):
    pass


class Labelled(NamedTuple):
    loc: float
    log_scale: float

    def sample(self, key, num_samples):
        return self.loc + jnp.exp(self.log_scale) * jax.random.normal(key, (num_samples,))

    def log_prob(self, x):
        return norm.logpdf(x, self.loc, jnp.exp(self.log_scale))


@pytest.fixture(autouse=True)
def _reset_data():
    DATA.shift = np.zeros(1)


@pytest.mark.parametrize("family", [Plain, Registered])
def test_a_subclass_needs_only_sample_and_log_prob(family):
    proposal = family(2.0)
    result = isopt.estimate(KEY, log_density, proposal=proposal, tol=0.03)
    assert_right(result, 1.0, log_z=0.0, stderr_below=0.04)
    assert type(result.proposal) is family
    np.testing.assert_allclose(
        mixture([proposal, proposal]).log_prob(1.0), stats.norm.logpdf(1, 0, 2), rtol=1e-5
    )


def test_a_subclass_without_its_methods_is_refused():
    with pytest.raises(TypeError, match="must have the methods"):
        isopt.sample(KEY, log_density, type("Empty", (Proposal,), {})(), 8)


def test_an_optimiser_sees_the_users_own_tree():
    optimizer = optax.partition(
        {"move": optax.adam(0.1), "hold": optax.set_to_zero()}, Labelled("move", "hold")
    )
    adapted = isopt.adapt(KEY, log_density, Labelled(0.0, 0.25), optimizer=optimizer, num_steps=200).proposal
    assert adapted == (pytest.approx(1, abs=0.2), 0.25)


def built():
    dist = pytest.importorskip("numpyro.distributions")
    return isopt.interop.from_distribution(lambda scale: dist.Laplace(DATA.shift[0], scale), 1.0)


def median_of(make):
    """Each of these gives a function whose answer is `DATA.shift`."""

    def prepare():
        proposal = make()
        return lambda: np.median(isopt.sample(KEY, log_density, proposal, 4096).points)

    return prepare


def own_density():
    proposal = built()
    return lambda: -np.log(2) - proposal.log_prob(0.0)


def unconstrained():
    numpyro = pytest.importorskip("numpyro")

    def model(data):
        numpyro.sample("x", numpyro.distributions.Uniform(-1.0, 1 + 2 * data.shift[0]))

    m = isopt.interop.from_numpyro(model, DATA)
    return lambda: (np.exp(-m.unconstrain({"x": 0.0})["x"]) - 1) / 2


def conditioned():
    numpyro = pytest.importorskip("numpyro")

    def model(data):
        numpyro.sample("x", numpyro.distributions.Normal(data.shift[0]))

    m = isopt.interop.from_numpyro(model, type("Holder", (), {"shift": property(lambda _: DATA.shift)})())
    proposal = normal({"x": 1.0}, 2.0)
    return lambda: isopt.sample(KEY, m.log_density, proposal, 4096).expect(m.constrain).value["x"]


def optimised(method):
    def update(updates, state, params):
        return jax.tree.map(lambda leaf: jnp.asarray(DATA.shift) - leaf, params), state

    optimizer = optax.GradientTransformation(lambda params: (), update)
    start = normal(0.0)
    return lambda: lambda: method(KEY, log_density, start, optimizer=optimizer, num_steps=1).proposal.loc


def own_objective():
    def objective(proposal, key, log_density, num_samples):
        return ((proposal.loc - DATA.shift) ** 2).sum()

    return lambda: isopt.adapt(KEY, log_density, normal(0.0), objective=objective, num_steps=300).proposal.loc


def kernel_cost():
    def kernel(log_density):
        def step(key, state):
            return state, types.SimpleNamespace(num_integration_steps=jnp.asarray(DATA.shift))

        return types.SimpleNamespace(
            init=lambda position: types.SimpleNamespace(position=position), step=step
        )

    def extra_cost():
        options = {"num_particles": 64, "schedule": [0.0, 1.0], "max_steps": 1, "kernel": kernel}
        result = isopt.normalizers.temper(KEY, norm.logpdf, jax.random.normal, lambda x: 0.0 * x, **options)
        return (result.num_evaluations / 64 - 5) / 2

    return extra_cost


@pytest.mark.parametrize(
    ("prepare", "is_compiled_once"),
    [
        (median_of(lambda: Plain(1.0)), False),
        (median_of(lambda: mixture([Registered(1.0), Registered(2.0)])), False),
        (median_of(built), True),
        (median_of(lambda: mixture([built()])), True),
        (own_density, True),
        (unconstrained, True),
        (conditioned, True),
        (optimised(isopt.adapt), True),
        (optimised(isopt.score_climbing), True),
        (own_objective, True),
        (kernel_cost, True),
    ],
)
def test_edited_data_give_the_new_answer(prepare, is_compiled_once):
    answer, events = prepare(), []

    def listen(event, duration, **_):
        events.append(event)

    assert answer() == pytest.approx(0, abs=0.1)
    DATA.shift += 2 * is_compiled_once
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        assert answer() == pytest.approx(DATA.shift[0], abs=0.1)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in events if "backend_compile" in event]
    DATA.shift = np.ones(1)
    assert answer() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("make", [optax.sgd, optax.lbfgs])
def test_an_optimisers_fingerprint_follows_its_schedule(make):
    optimizer = make(lambda step: jnp.asarray(DATA.shift)[step])
    before = optimizer_fingerprint(optimizer, np.zeros(2))
    assert optimizer_fingerprint(optimizer, np.zeros(2)) == before
    DATA.shift += 1
    assert optimizer_fingerprint(optimizer, np.zeros(2)) != before


def test_traced_code_takes_keys_of_any_generator():
    points = built().sample(jax.random.key(0, impl="rbg"), 1000)
    assert stats.kstest(points, "laplace").pvalue > 1e-3
