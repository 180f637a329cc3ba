import jax
import jax.numpy as jnp
import numpy as np
from support import assert_right

import isopt
from isopt.fitting import Annealing, Info, chain


def two_modes(x):
    """Z = 2π · 0.09 · 4. The loop hides the gradient."""
    x = jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, s[1] * 1.0), (0, x))[1]
    near, far = (-0.5 * (((x - centre) / 0.3) ** 2).sum() for centre in (0.0, 6.0))
    return jnp.logaddexp(near, jnp.log(3.0) + far)


def near_mode_only(key, problem, state, budget):
    near = isopt.proposals.flow(np.zeros(2), 0.3)
    return state.replace(proposal=isopt.proposals.mixture([near] * 4, [1, 0, 0, 0])), Info("one mode")


def test_annealing_finds_the_mode_that_the_proposal_missed(key):
    options = {"init": np.zeros(2), "method": chain(near_mode_only, Annealing()), "tol": 1e-2}
    result = isopt.estimate(key, two_modes, max_evaluations=4 * 10**6, **options)
    assert_right(result, np.full(2, 4.5), log_z=np.log(2 * np.pi * 0.36), stderr_below=0.03)
    assert 0 < result.fit_report["annealing"].evaluations <= 1e6
    assert result.fit_report["sampling"].findings["effective share"] > 0.5

    too_poor = isopt.estimate(key, two_modes, max_evaluations=10**4, **options)
    assert too_poor.fit_report["annealing"].evaluations == 0
