"""Stages combine to the same outcome outside and inside jit."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import isopt
from isopt._core.keys import subkey
from isopt._core.layout import Layout
from isopt._core.pytrees import pytree
from isopt.fitting import Budget, Info, Pilot, Problem, State, best_of, chain, until, when
from isopt.fitting._combinators import run
from isopt.proposals import normal, student_t

MODES = {"plain": lambda fn: fn, "jit": jax.jit}


@pytree
class Shifted(Problem):
    mean: jax.Array

    def _log_density(self, rows):
        return -0.5 * ((rows - self.mean) ** 2).sum(0)


def fitted(stage, mean):
    problem = Shifted(None, Layout.vector(1), False, mean)
    return run(stage, jax.random.key(0), problem, State(normal(np.zeros(1))), Budget.of(100_000))


def centre(state):
    return state.proposal.sample(jax.random.key(1), 4096).mean()


def step(key, problem, state, budget):
    """A normal that moves by 1 each round."""
    place = state.notes.get("place", 0.0) + 1
    new = state.replace(proposal=normal(place * jnp.ones(1))).note(place=jnp.asarray(place, jnp.float32))
    return new, Info("step", 10, {"place": place, "left": budget.left})


@dataclasses.dataclass(frozen=True)
class Jump:
    """Another family, at a fixed place."""

    place: float

    def __call__(self, key, problem, state, budget):
        return state.replace(proposal=student_t(30, np.full(1, self.place))), Info("jump", 1)


def has_arrived(problem, state, budget):
    return state.notes.get("place", 0.0) >= problem.mean


@pytest.mark.parametrize("mode", MODES)
def test_until_repeats_and_adds_up_its_rounds(mode):
    state, report = MODES[mode](lambda mean: fitted(until(has_arrived, step), mean))(3.0)
    row = report["step"]
    assert (row.runs, row.evaluations, row.findings["place"], row.findings["left"]) == (3, 30, 3, 99_980)
    assert abs(centre(state) - 3) < 4.5 / 64


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("mean", [-1.0, 1.0])
def test_when_may_change_the_family(mode, mean):
    stage = when(lambda problem, *_: problem.mean > 0, Jump(5.0))
    state, report = MODES[mode](lambda mean: fitted(stage, mean))(mean)
    assert abs(centre(state) - 5 * (mean > 0)) < 4.7 / 64
    assert report.evaluations == (mean > 0)


@pytest.mark.parametrize("mode", MODES)
def test_until_may_change_the_family_once(mode):
    stage = until(has_arrived, chain(step, Jump(5.0)))
    state, report = MODES[mode](lambda mean: fitted(stage, mean))(2.0)
    assert report["jump"].runs == 2
    assert abs(centre(state) - 5) < 4.7 / 64


def test_best_of_keeps_the_least_variance_in_each_lane():
    stage = best_of(chain(step, Pilot()), chain(Jump(2.0), Pilot()))
    means = np.array([1.0, 2.0])
    states = jax.jit(jax.vmap(lambda mean: centre(fitted(stage, mean)[0])))(means)
    np.testing.assert_allclose(states, means, atol=4.7 / 64)
    np.testing.assert_allclose(centre(fitted(stage, 2.0)[0]), 2, atol=4.7 / 64)


def test_pilot_measures_chi_squared():
    # Between unit normals that are d apart, χ² = exp(d²) − 1, and here its estimate has an error of 0.01.
    assert abs(fitted(Pilot(), 0.5)[0].variance - np.expm1(0.25)) < 0.045


@pytest.mark.parametrize(
    ("stage", "error", "words"),
    [
        (lambda key, problem, state, budget: state, TypeError, "must return"),
        (
            lambda k, p, state, b: (state.replace(proposal=normal(np.zeros(2))), Info("")),
            ValueError,
            "1 numbers",
        ),
    ],
)
def test_a_faulty_stage_is_named(stage, error, words):
    with pytest.raises(error, match=words):
        fitted(stage, 0.0)


def test_a_class_is_no_stage():
    with pytest.raises(TypeError, match=r"Pilot\(\)"):
        chain(isopt.fitting.Pilot)


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_subkeys_are_distinct_and_the_same_under_jit(impl):
    keys = [subkey(jax.random.key(seed, impl=impl), i) for seed in range(20) for i in range(20)]
    assert len({tuple(jax.random.key_data(key).tolist()) for key in keys}) == 400
    traced = jax.jit(subkey)(jax.random.key(1, impl=impl), 2)
    np.testing.assert_array_equal(jax.random.key_data(traced), jax.random.key_data(keys[22]))
