import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats
from support import assert_right

import isopt
from isopt import optimal
from isopt.proposals import normal

X = 0.7
P, OTHER = np.exp(-0.5 * X**2), np.exp(-0.5 * (X - 2) ** 2)
PILOT = isopt.Estimate({"a": 1.0, "b": 2.0}, None, 0, 0, log_z=0.0, details={"sd": {"a": 2.0, "b": 4.0}})


def log_p(x):
    return -0.5 * x**2


def scaled_log_p(x, size):
    return log_p(x)


def log_other(x):
    return -0.5 * (x - 2) ** 2


def both(x):
    return jnp.stack([log_p(x), log_other(x)])


def pair(x):
    return {"a": x, "b": x**2}


NOISY = optimal.noisy(log_p, log_other)
ROWS = {
    "general": (optimal.general(log_p), P**0.5),
    "standard": (optimal.standard(log_p, pair), P * np.hypot(X, X**2)),
    "tiny f": (optimal.standard(log_p, lambda x: 1e-30 * x), 1e-30 * P * X),
    "positive": (optimal.part(log_p, sign=1), P * X),
    "negative": (optimal.part(log_p, sign=-1), 0),
    "snis": (optimal.snis(log_p, pair, pilot=PILOT), P * np.hypot(X - 1, X**2 - 2)),
    "complex": (optimal.snis(log_p, lambda x: x * 1j, mean=1 + 1j, scale=2.0), P * np.hypot(1, X - 1) / 2),
    "joint": (
        optimal.joint(log_p, pair, pilot=PILOT, z_weight=3),
        P * np.linalg.norm([(X - 1) / 2, (X**2 - 2) / 4, 3]),
    ),
    "one f": (optimal.several([log_p, log_other], log_z=[0, np.log(2)]), X * np.hypot(P, OTHER / 2)),
    "one f each": (
        optimal.several([log_p, log_other], [jnp.sin, jnp.cos], mean=[0, 1], log_z=[0, 0]),
        np.hypot(np.sin(X) * P, (np.cos(X) - 1) * OTHER),
    ),
    "vector": (optimal.several(both, mean=[0, 2], log_z=[0, 0]), np.hypot(X * P, (X - 2) * OTHER)),
    "normalizers": (optimal.normalizers(both, log_z=[0, np.log(2)]), np.hypot(P, OTHER / 2)),
    "noisy": (NOISY, np.sqrt(P**2 + OTHER)),
    "noisy snis": (optimal.snis(NOISY, mean=1.0), (1 - X) * np.sqrt(P**2 + OTHER)),
    "no density": (optimal.standard(lambda x: -jnp.inf, lambda x: jnp.nan), 0),
}


def test_every_row_of_the_table():
    found = jax.jit(lambda rows: {name: row(X) for name, row in rows.items()})(
        {k: v[0] for k, v in ROWS.items()}
    )
    for name, (_, expected) in ROWS.items():
        np.testing.assert_allclose(np.exp(float(found[name])), expected, rtol=2e-5, err_msg=name)


def test_efficiency_against_quadrature(key):
    def moment(fn):
        return integrate.quad(lambda x: fn(x) * stats.norm.pdf(x, 1), -12, 12, points=[0])[0]

    variance = moment(lambda x: x**2 * stats.norm.pdf(x, 1) / stats.norm.pdf(x, 0.5, 2)) - 1
    least = moment(abs) ** 2 - 1
    optimum = optimal.standard(lambda x: log_p(x - 1) + 50, log_z=50 + np.log(2 * np.pi) / 2)
    truth = {"variance": variance, "least_variance": least, "efficiency": least / variance}
    assert_right(optimal.efficiency(key, optimum, normal(0.5, 2.0)), truth, stderr_below=2e-3)


def test_a_learned_proposal_nears_the_limit_of_snis(key):
    def log_density(x):
        return log_p(x + 1)

    pilot = optimal.pilot(key, log_density, proposal=normal(0.0, 2.0))
    assert_right(pilot, -1, log_z=np.log(2 * np.pi) / 2, stderr_below=1e-2)
    np.testing.assert_allclose(pilot.details["sd"], 1, rtol=1e-2)
    start = isopt.proposals.mixture([normal(-3.0), normal(2.0)])
    learned = isopt.adapt(key, optimal.snis(log_density, pilot=pilot), start).proposal
    x = np.linspace(-6, 4, 1001)
    variance = integrate.trapezoid((stats.norm.pdf(x, -1) * (x + 1)) ** 2 / np.exp(learned.log_prob(x)), x)
    assert 0.85 * np.pi / 2 < 1 / variance < np.pi / 2


@pytest.mark.parametrize("size", [1e-25, 1e20])
def test_a_pilot_finds_a_deviation_whose_square_is_out_of_range(key, size):
    pilot = optimal.pilot(key, scaled_log_p, jnp.multiply, args=(size,), proposal=normal(0.0, 2.0))
    assert pilot.ok and pilot.details["sd"] / size == pytest.approx(1, rel=1e-2)


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda: optimal.snis(log_p), "Give pilot"),
        (lambda: optimal.snis(log_p, pilot=1.0), "must be an Estimate"),
        (lambda: optimal.snis(log_p, mean=np.nan), "finite"),
        (lambda: optimal.snis(log_p, mean=[1.0, 2.0])(X), "mean must broadcast"),
        (lambda: optimal.joint(log_p, mean=0, scale=-1), "negative"),
        (lambda: optimal.part(log_p, sign=0), "1 or -1"),
        (lambda: optimal.several([log_p, log_other]), "need log_z"),
        (lambda: optimal.several([log_p, log_other], log_z=[0]), "each of 2"),
        (lambda: optimal.standard(both)(X), "one real scalar"),
        (lambda: optimal.standard(3), "function"),
        (lambda: optimal.efficiency(None, optimal.standard(log_p), normal(0.0)), "normalising constant"),
    ],
)
def test_bad_input_is_refused(call, match):
    with pytest.raises((TypeError, ValueError), match=match):
        call()
