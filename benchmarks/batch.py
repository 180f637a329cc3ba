"""Many logistic regressions: isopt.batch against BlackJAX's vmapped NUTS, compilation included.

Each has 5 coefficients and 100 rows, and wants its posterior means to 1% of a standard deviation.
NUTS would take minutes, so it runs a few hundred draws, and its sampling time is scaled to the
draws that its measured error calls for. With --full it runs them all.
"""

import math
import resource

import common
import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import isopt

TOL, DIM, ROWS, PRIOR_SD = 1e-2, 5, 100, 2.5


def make_data(count):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(count, ROWS, DIM)).astype(np.float32)
    features[..., 0] = 1
    logits = np.einsum("nij,nj->ni", features, rng.normal(size=(count, DIM)))
    return features, (rng.logistic(size=logits.shape) < logits).astype(np.float32)


def log_posterior(beta, features, labels, xp=jnp):
    logits = beta @ features.T
    return (labels * logits - xp.logaddexp(0, logits)).sum(-1) - 0.5 * ((beta / PRIOR_SD) ** 2).sum(-1)


def quadrature(features, labels):
    """The posterior mean and sd, by a Gauss–Hermite rule about the mode."""
    mode = optimize.minimize(lambda beta: -log_posterior(beta, features, labels, np), np.zeros(DIM)).x
    p = special.expit(features @ mode)
    cov = np.linalg.inv((features.T * p * (1 - p)) @ features + np.eye(DIM) / PRIOR_SD**2)
    nodes, weights = np.polynomial.hermite_e.hermegauss(8)
    index = np.indices((nodes.size,) * DIM).reshape(DIM, -1).T
    beta = mode + 1.1 * nodes[index] @ np.linalg.cholesky(cov).T
    log_rule = (np.log(weights) + nodes**2 / 2)[index].sum(1)
    shares = special.softmax(log_rule + log_posterior(beta, features, labels, np))
    return shares @ beta, np.sqrt(shares @ (beta - shares @ beta) ** 2)


def run_isopt(*data):
    return isopt.batch(
        isopt.estimate,
        jax.random.key(0),
        log_posterior,
        args=data,
        init=np.zeros(DIM),
        tol=TOL,
        method="gaussian",
    )


def compile_nuts(data, num_warmup):
    """Warm-up, then a number of draws that is given at run time. It returns each chain's mean and sd."""
    import blackjax

    def chain(key, features, labels, num_draws):
        def density(beta):
            return log_posterior(beta, features, labels)

        no_record = blackjax.adaptation.base.get_filter_adapt_info_fn()
        warmup = blackjax.window_adaptation(blackjax.nuts, density, adaptation_info_fn=no_record)
        warmup_key, key = jax.random.split(key)
        (state, tuned), _ = warmup.run(warmup_key, jnp.zeros(DIM), num_warmup)

        def step(i, carry):
            state = blackjax.nuts(density, **tuned).step(jax.random.fold_in(key, i), carry[0])[0]
            return state, carry[1] + jnp.stack([state.position, state.position**2])

        mean, square = jax.lax.fori_loop(0, num_draws, step, (state, jnp.zeros((2, DIM))))[1] / num_draws
        return mean, jnp.sqrt(square - mean**2)

    keys = jax.random.split(jax.random.key(1), len(data[0]))
    program = jax.jit(jax.vmap(chain, in_axes=(0, 0, 0, None))).lower(keys, *data, 0).compile()
    return lambda num_draws: program(keys, *data, num_draws)


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def compare(count, checked, num_warmup, num_draws, full):
    data = make_data(count)
    results, seconds = common.timed(run_isopt, *data)
    mean, sd = np.stack([quadrature(data[0][i], data[1][i]) for i in range(checked)], axis=1)
    print(f"isopt: {results.ok.sum()} of {count} ok, {results.converged.sum()} at the tolerance.")
    print(f"Against quadrature on {checked} problems, its errors are", end=" ")
    print(f"{rms((results.value[:checked] - mean) / results.stderr[:checked]):.2f} stderr in RMS.\n")
    rows = [
        (
            "isopt.batch",
            float(results.num_evaluations.mean()),
            rms((results.value[:checked] - mean) / sd),
            seconds,
        )
    ]

    if num_draws == 0:
        return
    nuts, compiling = common.timed(compile_nuts, data, num_warmup)

    def measure(name, draws):
        (means, sds), running = common.timed(nuts, draws)
        rows.append((name, draws, rms((means - results.value) / sds), compiling + running))

    warming = common.timed(nuts, 1)[1]
    measure("NUTS, short run", num_draws)
    needed = math.ceil(num_draws * (rows[-1][2] / TOL) ** 2)
    if full:
        measure("NUTS", needed)
    else:
        sampling = (rows[-1][3] - compiling - warming) * needed / num_draws
        rows.append(("NUTS, scaled from the short run", needed, TOL, compiling + warming + sampling))
    header = "method", "evaluations or draws for each", "RMS error / sd", "seconds", "time / isopt's"
    common.print_table(header, [(*row, row[3] / seconds) for row in rows])


def scaling(count):
    data = make_data(10 * count)
    run_isopt(*(part[:count] for part in data))  # compiles

    def rows():
        for size in (count, 10 * count):
            seconds = common.timed(run_isopt, *(part[:size] for part in data))[1]
            yield size, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024

    common.print_table(("problems", "seconds, once compiled", "peak MB"), rows())


if __name__ == "__main__":
    parser = common.parser(__doc__)
    parser.add_argument("--full", action="store_true", help="run NUTS to the tolerance")
    parser.add_argument("--alone", action="store_true", help="check isopt's answers, and leave NUTS out")
    parser.add_argument("--scaling", type=int, metavar="N", help="time N and 10 N problems instead")
    options = parser.parse_args()
    jax.config.update("jax_enable_compilation_cache", options.quick)
    if options.scaling:
        scaling(options.scaling)
    elif options.quick:
        compare(4, 2, 50, 500, options.full)
    else:
        compare(1000, 20, 200, 0 if options.alone else 400, options.full)
