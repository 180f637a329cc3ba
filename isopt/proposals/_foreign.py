"""A user's own proposal, behind the interface of the built-in ones."""

import dataclasses
from typing import Self

import jax
import numpy as np
from jax import Array

from isopt._core.afresh import fingerprint
from isopt._core.layout import MAX_DIM, Layout
from isopt._core.pytrees import PyTree, pytree, real_dtype, static
from isopt._core.split import Split
from isopt.proposals._base import Proposal, ProposalLike, member_types
from isopt.proposals._distribution import Distribution, library_of, wrap


def _is_array(leaf: object) -> bool:
    # Python integers stay static, since they are often sizes.
    return isinstance(leaf, float | Array | np.ndarray | np.generic)


def _defines(proposal: object, method: str) -> bool:
    """Whether it has this method, other than by inheriting it from `Proposal`."""
    is_inherited = getattr(type(proposal), method, None) is getattr(Proposal, method)
    return callable(getattr(proposal, method, None)) and not is_inherited


@dataclasses.dataclass(frozen=True, eq=False)
class _Whole:
    """A proposal that is no pytree. It may define no hash, or an equality that compares arrays."""

    value: ProposalLike

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Whole) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


@pytree
class Foreign(Proposal):
    # The fields of a `Split`, which saved files hold under these names.
    arrays: tuple[PyTree, ...]
    others: tuple[object, ...] = static()
    treedef: jax.tree_util.PyTreeDef = static()
    layout: Layout = static()
    # Of its methods, which are traced for each batch size, inside compiled programs.
    fingerprint: object = dataclasses.field(
        default=None, repr=False, metadata={"static": True, "saved": False}
    )

    @property
    def original(self) -> PyTree:
        original = Split(self.arrays, self.others, self.treedef).whole
        return original.value if isinstance(original, _Whole) else original

    @property
    def unit_dim(self) -> int | None:
        original = self.original
        return getattr(original, "unit_dim", self.layout.size) if _defines(original, "from_unit") else None

    @property
    def _has_path(self) -> bool:
        return self.unit_dim is not None and set(self.layout.kinds) == {"real"}

    def _retraced(self, num_batch_axes: int = 0) -> Self:
        def exercise(arrays: tuple[PyTree, ...], key: Array) -> PyTree:
            member = dataclasses.replace(self, arrays=arrays)
            pushed = None if member.unit_dim is None else Proposal._draw(member, key, 2)
            return member._draw(key, 2), pushed

        key = jax.eval_shape(jax.random.key, 0)
        arrays = member_types(self.arrays, num_batch_axes)
        return dataclasses.replace(self, fingerprint=fingerprint(exercise, arrays, key))

    def _log_density(self, x: Array) -> Array:
        log_q = self.original.log_prob(self.layout.unravel(x))
        if np.shape(log_q) != x.shape[1:]:
            raise ValueError(
                f"The proposal's log_prob must return one number for each point, shape {x.shape[1:]}, "
                f"but returned shape {np.shape(log_q)}. Sum over the coordinates of a point."
            )
        return log_q.astype(real_dtype())

    def _transport(self, base: Array) -> tuple[Array, Array]:
        points, log_q = jax.vmap(self.original.from_unit, in_axes=1)(base)
        return self.layout.to_rows(points, "from_unit's point"), log_q.reshape(base.shape[1])

    def _draw(self, key: Array, count: int) -> tuple[Array, Array]:
        x = self.layout.to_rows(self.original.sample(key, count), "The proposal's sample")
        return x, self._log_density(x)


def _layout_of_draws(proposal: ProposalLike, name: str) -> Layout:
    try:
        draws = jax.eval_shape(lambda: proposal.sample(jax.random.key(0), 3))
    except (TypeError, AssertionError) as error:
        raise TypeError(f"{name}.sample(key, num_samples) failed: {error!s:.200}") from error
    if any(leaf.shape[:1] != (3,) for leaf in jax.tree.leaves(draws)):
        raise ValueError(
            f"{name}.sample(key, 3) must have 3 draws on axis 0, but is like {Layout.of(draws)}."
        )
    layout = Layout.of(draws, batch_axes=1, keep_integers=True)
    if not 0 < layout.size <= MAX_DIM:
        raise ValueError(f"{name} must draw 1 to {MAX_DIM:,} coordinates, but draws {layout.size:,}.")
    return layout


def _foreign(proposal: ProposalLike, name: str) -> Foreign:
    if not (_defines(proposal, "sample") and _defines(proposal, "log_prob")):
        raise TypeError(
            f"{name} must have the methods sample(key, num_samples) and log_prob(x), as those in "
            f"isopt.proposals do, but got {proposal!r:.60}."
        )
    is_pytree = not jax.tree_util.all_leaves([proposal])
    if not (is_pytree or isinstance(proposal, Proposal)):
        raise TypeError(
            f"{name} must be a pytree, but {type(proposal).__name__} is not registered with JAX. Make it a "
            "NamedTuple, use jax.tree_util.register_dataclass, or derive it from isopt.proposals.Proposal."
        )
    split = Split.of(proposal if is_pytree else _Whole(proposal), _is_array)
    return Foreign(split.arrays, split.others, split.treedef, _layout_of_draws(proposal, name))


def as_proposal(proposal: ProposalLike, name: str = "proposal") -> Proposal:
    """Any proposal as a `Proposal`, with the user's code in it read afresh."""
    if isinstance(proposal, Proposal) and _defines(proposal, "_log_density"):
        return proposal._retraced()
    if library_of(proposal) is not None:
        return wrap(proposal)._retraced()
    return _foreign(proposal, name)._retraced()


def as_given(proposal: Proposal) -> PyTree:
    """Undo `as_proposal`."""
    if isinstance(proposal, Distribution):
        return dataclasses.replace(proposal, methods=None)
    return proposal.original if isinstance(proposal, Foreign) else proposal


def with_parameters(proposal: Proposal, given: PyTree) -> Proposal:
    """Undo `as_given`, after its leaves have changed. Nothing is traced."""
    if isinstance(proposal, Distribution):
        return dataclasses.replace(given, methods=proposal.methods)
    if isinstance(proposal, Foreign):
        return dataclasses.replace(proposal, arrays=Split.of(given, _is_array).arrays)
    return given
