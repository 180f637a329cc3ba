"""One step of a user's MCMC kernel, in the form of BlackJAX's samplers."""

import inspect
from collections.abc import Callable
from typing import Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.containers import is_instance
from isopt._core.pytrees import PyTree, real_dtype


class Sampler(Protocol):
    """`init(position)` gives a state, and may take a key. `step(key, state)` gives `(state, info)`."""

    @property
    def init(self) -> Callable[..., PyTree]: ...

    @property
    def step(self) -> Callable[..., tuple[PyTree, PyTree]]: ...


SamplerFactory: TypeAlias = Callable[[Callable[[Array], Array]], Sampler]


def _takes_key(init: Callable[..., PyTree]) -> bool:
    _, *others = inspect.signature(init).parameters.values()
    if not others or others[0].kind > others[0].POSITIONAL_OR_KEYWORD:
        return False
    return others[0].default is others[0].empty or others[0].name in ("key", "rng_key")


def _with_stationary_momentum(key: Array, sampler: Sampler, state: PyTree) -> PyTree:
    """GHMC starts with a standard normal momentum, whatever its mass matrix, and would bias a first step.

    A step first renews the momentum as p′ = a p + √(1 − a²) ξ, with ξ from the right law. Two such
    renewals with one key give a, and so ξ. Nothing reads the rest of those steps, so it never runs.
    """

    def renewed(fill: float) -> Array:
        return sampler.step(key, state._replace(momentum=jnp.full_like(state.momentum, fill)))[1].momentum

    noise = renewed(0.0)
    persistence = (renewed(1.0) - noise).mean()
    return state._replace(momentum=noise / jnp.sqrt(1 - persistence**2))


def _refuse_unless_exact(state: PyTree, info: PyTree) -> None:
    """Some of BlackJAX's samplers do not keep the density that they are given."""
    if is_instance(info, "blackjax.mcmc.mclmc", "MCLMCInfo"):
        raise ValueError("blackjax.mclmc has no Metropolis test, which biases log Z. Use adjusted_mclmc.")
    if is_instance(info, "blackjax.mcmc.elliptical_slice", "EllipSliceInfo") or is_instance(
        state, "blackjax.mcmc.marginal_latent_gaussian", "MarginalState"
    ):
        raise ValueError(
            "elliptical_slice and mgrad_gaussian take a likelihood and add a prior of their own, but kernel "
            "is given the whole density. Use a sampler such as blackjax.mala."
        )
    if not hasattr(state, "position"):
        raise TypeError(f"The state of the kernel must have one position, but is a {type(state).__name__}.")


def _num_evaluations(info: PyTree) -> Array:
    """One for `init`, and those that the step reports, as HMC and slice samplers do. Otherwise one more."""
    names = ("num_integration_steps", "num_expansions", "num_shrink")
    counts = [jnp.sum(getattr(info, name)) for name in names if hasattr(info, name)]
    return 1 + jnp.asarray(sum(counts) if counts else 1, real_dtype())


def step_once(
    key: Array, kernel: SamplerFactory, log_density: Callable[[Array], Array], position: Array
) -> tuple[Array, Array]:
    """The next position, from a fresh state, and the evaluations that it took."""
    sampler = kernel(log_density)
    if not all(callable(getattr(sampler, method, None)) for method in ("init", "step")):
        raise TypeError(
            "kernel(log_density) must return a sampler with init and step, as "
            f"`lambda log_density: blackjax.mala(log_density, 0.3)` does, but returned {sampler!r:.60}."
        )
    init_key, momentum_key, step_key = jax.random.split(key, 3)
    state = sampler.init(position, init_key) if _takes_key(sampler.init) else sampler.init(position)
    if is_instance(state, "blackjax.mcmc.ghmc", "GHMCState"):
        state = _with_stationary_momentum(momentum_key, sampler, state)
    state, info = sampler.step(step_key, state)
    _refuse_unless_exact(state, info)
    return state.position, _num_evaluations(info)
