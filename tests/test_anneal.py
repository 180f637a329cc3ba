import jax
import jax.numpy as jnp
import numpy as np
from support import assert_within

import isopt
from isopt._adaptation.anneal import anneal
from isopt._adaptation.target import Target
from isopt._core.function import stage_scalar
from isopt._core.layout import Layout
from isopt.proposals._affine import Affine
from isopt.proposals._flow import long_tailed
from isopt.proposals._mixture import stacked


def two_modes(x):
    """Z = 2π · 0.09 · 4. The loop hides the gradient."""
    x = jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, s[1] * 1.0), (0, x))[1]
    near, far = (-0.5 * (((x - centre) / 0.3) ** 2).sum() for centre in (0.0, 6.0))
    return jnp.logaddexp(near, jnp.log(3.0) + far)


def test_annealing_finds_the_mode_that_the_proposal_missed(key):
    layout = Layout.vector(2)
    target = Target(stage_scalar(two_modes, layout, ()), None)
    assert not target.function.has_gradient
    frames = Affine(jnp.zeros((4, 2)), jnp.full((4, 2), np.log(0.3)), jnp.zeros((4, 2, 2)))
    poor = stacked(long_tailed(frames), jnp.array([0.0, -1e4, -1e4, -1e4]))

    better, spent = anneal(key, target, poor, np.float32(1e6))
    assert jax.tree.structure(better) == jax.tree.structure(poor)
    assert 0 < spent <= 1e6
    result = isopt.log_normalizer(isopt.sample(key, two_modes, better, 4096).log_weights)
    assert result.ess > 2000
    assert_within(result.value, np.log(2 * np.pi * 0.36), result.stderr)

    same, spent = anneal(key, target, poor, np.float32(1e3))
    assert spent == 0
    np.testing.assert_array_equal(same.logits, poor.logits)
