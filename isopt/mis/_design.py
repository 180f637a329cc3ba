"""Which proposal makes each draw, and what density its weight divides by."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.checks import as_real, check_choice
from isopt._core.control import is_concrete
from isopt._core.function import Function, stage
from isopt._core.layout import Layout
from isopt._core.pytrees import pytree, real_dtype, safe_divide, static
from isopt.mis._heuristics import Heuristic
from isopt.proposals._base import Proposal, open_uniform
from isopt.proposals._mixture import UNUSED, Mixture, mixture

SCHEMES = ("N1", "N2", "N3", "R1", "R2", "R3")


def as_shares(name: str, shares: Any, count: int) -> Any:
    """One number for each proposal, none negative, and not all zero."""
    shares = as_real(name, shares)
    if shares.shape != (count,):
        raise ValueError(f"{name} must have one entry for each of {count} proposals, but has {shares.shape}.")
    if is_concrete(shares) and not (np.min(host := np.asarray(shares)) >= 0 and 0 < host.sum() < np.inf):
        raise ValueError(f"{name} must be finite, not negative and not all zero, but got {shares}.")
    return shares


def as_bank(proposals: Any, shares: Any) -> tuple[Mixture, Any]:
    """The proposals as one mixture, and their shares: those given, or a given mixture's weights."""
    default: Any
    if isinstance(proposals, Mixture):
        bank, default = proposals, proposals.weights
    elif isinstance(proposals, list | tuple) and proposals and not hasattr(proposals, "log_prob"):
        bank, default = mixture(proposals), np.ones(len(proposals))
    else:
        raise TypeError(f"proposals must be a list of proposals, or a mixture, but got {proposals!r:.60}.")
    return bank, as_shares("shares", default if shares is None else shares, len(bank.logits))


class Weighing(NamedTuple):
    """For each draw, with ψ the mixture of the proposals."""

    log_denominator: Array  # the weight is π over this
    log_mixture: Array
    blind: Array  # the share of the integrand here that is left to proposals which all but never come


@pytree
class Design:
    """Proposals with a scheme and a heuristic."""

    bank: Mixture
    heuristic: Heuristic
    strata: Function | None
    scheme: str = static()
    sweep: int = static()  # draws among which N2 and R2 share their weights

    @classmethod
    def of(
        cls, bank: Mixture, scheme: str, heuristic: str, power: Any, cutoff: Any, strata: Any, args: Any
    ) -> Self:
        check_choice("scheme", scheme, SCHEMES)
        rule = Heuristic.of(heuristic, power, cutoff, strata)
        if heuristic != "balance" and scheme not in ("N3", "R3"):
            raise ValueError(f"Scheme {scheme} has weights of its own. Use a heuristic with 'N3' or 'R3'.")
        if strata is not None:
            strata = stage(strata, bank.layout, args, "strata")
            if strata.output.size != 1:
                raise ValueError(
                    f"strata must return the index of one proposal, but returned {strata.output}."
                )
        return cls(bank, rule, strata, scheme, len(bank.logits))

    def with_shares(self, shares: Array) -> Self:
        logits = jnp.where(shares == 0, UNUSED, jnp.log(shares / shares.max())).astype(real_dtype())
        return jax.lax.stop_gradient(
            dataclasses.replace(self, bank=dataclasses.replace(self.bank, logits=logits))
        )

    @property
    def layout(self) -> Layout:
        return self.bank.layout

    @property
    def has_heuristic(self) -> bool:
        return self.scheme in ("N3", "R3")

    @property
    def has_sweeps(self) -> bool:
        return self.scheme in ("N2", "R2")

    @property
    def is_safe(self) -> bool:
        """Whether all that some proposal covers is seen."""
        return self.has_heuristic and self.heuristic.is_safe

    @property
    def is_stratified(self) -> bool:
        return self.scheme in ("N1", "N3")

    def order(self, key: Array, count: int, urn: Array) -> Array:
        """The sources of at least `count` draws, a sweep in each row. N2 empties the urn in random order."""
        shape = -(-count // self.sweep), self.sweep
        if self.scheme == "N2":
            return jax.random.permutation(key, jnp.broadcast_to(urn, shape), axis=1, independent=True)
        return self.bank._choose(open_uniform(key, (math.prod(shape),))).reshape(shape)

    def place(self, key: Array, sources: Array) -> Array:
        """An independent draw from each source."""
        if self.bank.unit_dim is None:
            return self.bank._gather(sources, lambda _: lambda part: part._draw(key, sources.size)[0])[0]
        return self.transport(open_uniform(key, (self.bank.unit_dim - 1, sources.size)), sources)

    def transport(self, u: Array, sources: Array) -> Array:
        """The point that each source makes of a point of the unit cube."""

        def sampler(group: Proposal) -> Callable[[Proposal], Array]:
            base = group._base(u[: group.unit_dim])
            return lambda part: part._transport(base)[0]

        return self.bank._gather(sources, sampler)[0]

    def at_random(self, key: Array, count: int) -> tuple[Array, Array]:
        """Draws from random sources, and their `order`. N2's sweeps hold each proposal once."""
        order_key, key = jax.random.split(key)
        order = self.order(order_key, count, jnp.arange(self.sweep))
        return self.place(key, order.ravel()[:count]), order

    def _fold(self, x: Array, step: Callable[[Any, Array, Array], Any], state: Any) -> Any:
        """Fold `step(state, log q_k, k)` over the proposals, so that no array is proposals × draws."""

        def visit(state: Any, part: Proposal, index: Array) -> Any:
            log_q = part._log_density(x)  # far from a proposal, its inverse map may overflow
            return step(state, jnp.where(jnp.isnan(log_q), -jnp.inf, log_q), index)

        return self.bank._fold(lambda _: visit, state)

    def _log_shares_in_sweep(self, order: Array, index: Array) -> Array:
        is_own = (order == index).astype(real_dtype())
        if self.scheme == "R2":
            return jnp.log(jnp.broadcast_to(is_own.mean(1, keepdims=True), order.shape)).ravel()
        remaining = jax.lax.cumsum(is_own, axis=1, reverse=True)
        return jnp.log(remaining / jnp.arange(self.sweep, 0, -1)).ravel()

    def weigh(self, x: Array, order: Array, horizon: Any = math.inf) -> Weighing:
        """A proposal counts as never coming where its density is below ψ / `horizon`."""
        count, shares = x.shape[1], self.bank.weights
        sources, log_shares, nothing = order.ravel()[:count], jnp.log(shares), jnp.full(count, -jnp.inf)

        def survey(state: Any, log_q: Array, index: Array) -> Any:
            own, top, total, in_sweep = state
            log_rate = log_q + log_shares[index]
            if self.has_sweeps:
                in_sweep = jnp.logaddexp(in_sweep, log_q + self._log_shares_in_sweep(order, index)[:count])
            own = jnp.where(sources == index, log_q, own)
            return own, jnp.maximum(top, log_rate), jnp.logaddexp(total, log_rate), in_sweep

        own, top, log_mixture, in_sweep = self._fold(x, survey, (nothing,) * 4)
        if self.has_heuristic and self.heuristic.name == "balance":
            return Weighing(log_mixture, log_mixture, jnp.zeros(count))
        stratum = None if self.strata is None else self.strata(x)[0]

        def share_out(state: Any, log_q: Array, index: Array) -> Any:
            own_score, total, unseen = state
            score = shares[index]
            if self.has_heuristic:
                score = jnp.exp(self.heuristic.log_scores(log_q + log_shares[index], top, stratum == index))
            is_absent = log_q <= log_mixture - jnp.log(horizon)
            return jnp.where(sources == index, score, own_score), total + score, unseen + is_absent * score

        if self.heuristic.name in ("cutoff", "maximum"):  # the second pass may round the top differently
            top = top - 4 * jnp.finfo(top.dtype).eps * (1 + jnp.abs(top))
        own_score, total, unseen = self._fold(x, share_out, (jnp.zeros(count),) * 3)
        blind = 1 - safe_divide(total - unseen, total)
        if self.scheme == "N2":
            return Weighing(in_sweep, log_mixture, blind / (self.sweep * (1 - blind) + 1))
        if self.scheme == "R2":
            return Weighing(in_sweep, log_mixture, blind**self.sweep)
        if self.scheme in ("N1", "R1"):
            return Weighing(own, log_mixture, blind)
        log_omega = jnp.log(safe_divide(own_score, total))
        log_denominator = jnp.where(own_score == 0, jnp.inf, own + log_shares[sources] - log_omega)
        return Weighing(log_denominator, log_mixture, blind)
