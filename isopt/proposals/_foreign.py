"""A user's own proposal, behind the interface of the built-in ones."""

from typing import Any

import jax
import numpy as np
from jax import Array

from isopt._core.layout import MAX_DIM, Layout
from isopt._core.pytrees import pytree, real_dtype, static
from isopt._core.split import Split
from isopt.proposals._base import Proposal
from isopt.proposals._distribution import library_of, wrap


def _is_array(leaf: Any) -> bool:
    # Python integers stay static, since they are often sizes.
    return isinstance(leaf, float | Array | np.ndarray | np.generic)


@pytree
class Foreign(Proposal):
    # The fields of a `Split`, which saved files hold under these names.
    arrays: tuple[Any, ...]
    others: tuple[Any, ...] = static()
    treedef: Any = static()
    layout: Layout = static()

    @property
    def original(self) -> Any:
        return Split(self.arrays, self.others, self.treedef).whole

    @property
    def unit_dim(self) -> int | None:
        original = self.original
        return getattr(original, "unit_dim", self.layout.size) if hasattr(original, "from_unit") else None

    @property
    def _has_path(self) -> bool:
        return self.unit_dim is not None and set(self.layout.kinds) == {"real"}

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


def as_proposal(proposal: Any, name: str = "proposal") -> Proposal:
    """Any pytree with `sample` and `log_prob`, as a `Proposal`."""
    if isinstance(proposal, Proposal):
        return proposal
    if library_of(proposal) is not None:
        return wrap(proposal)
    if not all(callable(getattr(proposal, method, None)) for method in ("sample", "log_prob")):
        raise TypeError(
            f"{name} must have the methods sample(key, num_samples) and log_prob(x), as those in "
            f"isopt.proposals do, but got {proposal!r:.60}."
        )
    leaves = jax.tree.leaves(proposal)
    if leaves and leaves[0] is proposal:
        raise TypeError(
            f"{name} must be a pytree, but {type(proposal).__name__} is not registered with JAX. "
            "Make it a NamedTuple, or use jax.tree_util.register_dataclass."
        )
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
    split = Split.of(proposal, _is_array)
    return Foreign(split.arrays, split.others, split.treedef, layout)


def as_given(proposal: Proposal) -> Any:
    """Undo `as_proposal`."""
    return proposal.original if isinstance(proposal, Foreign) else proposal
