"""CPU seconds until every mean of a hierarchical model has an error of 0.01 sd, compilation included.

Pin it to one core: taskset -c 0 python benchmarks/hierarchies.py
The peers are NumPyro's NUTS, and BlackJAX's adjusted microcanonical sampler at its best of three path
lengths. Their times are extrapolated from the least effective sample size of four chains.
"""

import time

import blackjax
import jax
import numpy as np
from blackjax.mcmc import adjusted_mclmc_dynamic
from common import geometric_mean, parser, print_table
from hierarchical_models import MODELS
from jax.flatten_util import ravel_pytree
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import NUTS

import isopt

TOL = 0.01
KEYS = jax.random.split(jax.random.key(0), 4)


def extrapolated(start, advance, states):
    """The seconds since `start`, with `advance` compiled, and then run for as long as the tolerance needs."""
    advance = jax.jit(lambda states, one=advance: jax.lax.map(one, states))
    advance = advance.lower(states).compile()
    states, _ = jax.block_until_ready(advance(states))  # warm-up
    ready = time.process_time()
    draws = np.asarray(advance(states)[1])
    sampling = time.process_time() - ready
    return ready - start + sampling / max(np.nan_to_num(effective_sample_size(draws)).min(), 1) / TOL**2


def by_nuts(model, data, length):
    start, kernel = time.process_time(), NUTS(model)

    def step(state, _):
        state = kernel.sample(state, data, {})
        return state, ravel_pytree(state.z)[0]

    states = jax.jit(lambda: jax.lax.map(lambda key: kernel.init(key, length, None, data, {}), KEYS))()
    return extrapolated(start, lambda state: jax.lax.scan(step, state, length=length), states)


def by_microcanonical(model, data, length, path):
    start, converted = time.process_time(), isopt.interop.from_numpyro(model, *data)
    position, unravel = ravel_pytree(converted.init)
    num_steps = adjusted_mclmc_dynamic.make_random_trajectory_length_fn(True)
    # Far from the mass its tuner shortens the step at a fixed length, and without a cap would never end.
    kernel = adjusted_mclmc_dynamic.build_kernel(
        lambda key, mean: num_steps(key, jax.numpy.minimum(mean, 64))
    )

    def log_density(x):
        return converted.log_density(unravel(x))

    def tune(key):
        state = adjusted_mclmc_dynamic.init(position, log_density, key)
        options = {"frac_tune1": 0.5, "frac_tune2": 0.5, "target_num_integration_steps": path}
        found = blackjax.adjusted_mclmc_find_L_and_step_size(
            kernel, log_density, length, state, key, 0.9, **options
        )
        return found[0], found[1], jax.random.fold_in(key, 1)

    def step(chain, _):
        state, tuned, key = chain
        key, now = jax.random.split(key)
        options = {"inverse_mass_matrix": tuned.inverse_mass_matrix, "integration_steps_params": (path,)}
        state, _ = kernel(now, state, log_density, tuned.step_size, **options)
        return (state, tuned, key), state.position

    chains = jax.jit(lambda: jax.lax.map(tune, KEYS))()
    return extrapolated(start, lambda chain: jax.lax.scan(step, chain, length=length), chains)


def by_isopt(model, data):
    start = time.process_time()
    post = isopt.posterior(KEYS[0], isopt.interop.from_numpyro(model, *data), tol=TOL)
    assert post.ok and post.ess > TOL**-2, post.message
    return time.process_time() - start


def cold(method, *args):
    jax.clear_caches()
    return method(*args)


def main():
    quick = parser(__doc__).parse_args().quick
    jax.config.update("jax_enable_compilation_cache", quick)
    length, paths = (100, [4.0]) if quick else (1000, [2.0, 8.0, 32.0])
    gains = []

    def row(name):
        problem = MODELS[name]()
        ours, nuts = cold(by_isopt, *problem), cold(by_nuts, *problem, length)
        microcanonical = min(cold(by_microcanonical, *problem, length, path) for path in paths)
        gains.append((nuts / ours, microcanonical / ours))
        return name, ours, nuts, microcanonical

    print_table(["model", "isopt", "NUTS", "microcanonical"], map(row, list(MODELS)[: 1 if quick else None]))
    means = map(geometric_mean, zip(*gains, strict=True))
    print("Over isopt, in geometric mean: NUTS {:.2g}, microcanonical {:.2g}".format(*means))


if __name__ == "__main__":
    main()
