"""CPU seconds of a first call, each in a fresh process, as a multiple of the first call of BlackJAX's NUTS.

The problems have three dimensions, so nearly all the time is tracing and compiling. Pin it to one core,
as with `taskset -c 0`. The persistent cache is off.
"""

import math
import os
import subprocess
import sys
import time

import common
import jax
import jax.numpy as jnp
import numpy as np

import isopt

DATA, ORIGIN = np.array([1.2, -0.7, 0.1]), np.zeros(3)


def log_joint(x, prior_sd):
    return jax.scipy.stats.norm.logpdf(x, 0, prior_sd).sum() + jax.scipy.stats.norm.logpdf(DATA, x).sum()


def log_z(prior_sd, method="auto"):
    return isopt.estimate(jax.random.key(0), log_joint, init=ORIGIN, args=(prior_sd,), method=method).log_z


def integral(rate):
    return isopt.integrate(
        jax.random.key(0), lambda x: jnp.exp(-rate * (x**2).sum()), ORIGIN, ORIGIN + 1
    ).value


def tail(level):
    return isopt.probability(jax.random.key(0), lambda x: x.sum() - level, init=ORIGIN).value


def nuts(prior_sd):
    import blackjax

    def density(x):
        return log_joint(x, prior_sd)

    warm_up_key, key = jax.random.split(jax.random.key(0))
    (state, tuned), _ = blackjax.window_adaptation(blackjax.nuts, density).run(warm_up_key, ORIGIN, 500)

    def advance(state, key):
        state = blackjax.nuts(density, **tuned).step(key, state)[0]
        return state, state.position[0]

    return jax.lax.scan(advance, state, jax.random.split(key, 20_000))[1].mean()


# With a prior sd of 2, each datum has variance 5.
LOG_Z = -0.5 * (DATA @ DATA / 5 + 3 * math.log(10 * math.pi))
SLOPE = 2 * (DATA @ DATA / 25 - 3 / 5)
INTEGRAL = (math.sqrt(math.pi) * math.erf(3) / 6) ** 3
TAIL = math.erfc(7 / math.sqrt(6)) / 2
CASES = {
    "NUTS": (lambda: jax.jit(nuts)(2.0), 0.8 * DATA[0]),
    "snis": (lambda: isopt.snis(np.zeros(4000), np.linspace(0, 2, 4000)).value, 1.0),
    "estimate": (lambda: log_z(2.0), LOG_Z),
    "integrate": (lambda: integral(9.0), INTEGRAL),
    "probability": (lambda: tail(7.0), TAIL),
    "grad of estimate": (lambda: jax.grad(log_z)(2.0), SLOPE),
    "jit of grad, gaussian": (lambda: jax.jit(jax.grad(lambda sd: log_z(sd, "gaussian")))(2.0), SLOPE),
    "jit of integrate": (lambda: jax.jit(integral)(9.0), INTEGRAL),
    "jit of probability": (lambda: jax.jit(tail)(7.0), TAIL),
    "jit of estimate": (lambda: jax.jit(log_z)(2.0), LOG_Z),
    "jit of vmap of estimate": (lambda: jax.jit(jax.vmap(log_z))(np.full(8, 2.0))[0], LOG_Z),
}


def seconds_here(name):
    if name == "NUTS":
        import blackjax  # noqa: F401  (no import counts)
    call, truth = CASES[name]
    jax.random.key(0)  # starts the backend
    start = time.process_time()
    value = float(call())
    seconds = time.process_time() - start
    assert abs(value / truth - 1) < 0.05, f"{name} gave {value} for {truth}"
    return seconds


def seconds_in_a_fresh_process(name):
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return float(subprocess.check_output([sys.executable, __file__, "--one", name], env=environment))


def rows(names):
    for name in names:
        unit = seconds_in_a_fresh_process("NUTS")  # each time, since a machine's speed drifts
        seconds = seconds_in_a_fresh_process(name)
        yield name, seconds, unit, seconds / unit


if __name__ == "__main__":
    parser = common.parser(__doc__)
    parser.add_argument("names", nargs="*", help="cases; all by default")
    parser.add_argument("--one", help="time one case in this process")
    options = parser.parse_args()
    if options.one:
        print(seconds_here(options.one))
    else:
        names = options.names or (["snis"] if options.quick else list(CASES)[1:])
        common.print_table(["first call", "seconds", "NUTS, seconds", "ratio"], rows(names))
