"""Write a stage of your own: a Laplace approximation with Student-t tails. Run it plainly and under jit."""

import jax
import jax.numpy as jnp

import isopt
from isopt import fitting


def laplace(key, problem, state, budget, steps=20):
    """Newton's method from the first guess, then a Student-t with the curvature at the mode."""
    gradient = jax.grad(problem.log_density)
    hessian = jax.hessian(problem.log_density)
    mode = jax.lax.fori_loop(
        0, steps, lambda _, y: y - jnp.linalg.solve(hessian(y), gradient(y)), problem.init
    )
    proposal = isopt.proposals.student_t(10, mode, scale_matrix=jnp.linalg.inv(-hessian(mode)))
    info = fitting.Info("Laplace", (steps + 1) * (problem.dim + 1), {"slope": jnp.abs(gradient(mode)).max()})
    return state.replace(proposal=proposal), info


def log_rates(x, counts):
    """Poisson counts, with a flat prior on each log rate."""
    return (counts * x - jnp.exp(x)).sum()


def solve(counts):
    method = fitting.chain(laplace, fitting.Pilot())
    return isopt.estimate(jax.random.key(0), log_rates, init=jnp.ones(2), args=(counts,), method=method)


if __name__ == "__main__":
    counts = jnp.array([4.0, 9.0])
    for result in solve(counts), jax.jit(solve)(counts):
        print(result, result.fit_report, sep="\n\n", end="\n\n")
    print("The exact means are", jax.scipy.special.digamma(counts))
