"""Weighted draws for ArviZ."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from isopt._core.checks import as_count, as_key, require
from isopt._core.control import is_concrete
from isopt._core.entry import public
from isopt._core.pytrees import PyTree
from isopt._core.status import Status
from isopt._sampling.draws import WeightedDraws
from isopt._sampling.named import leaf_names, mapped

if TYPE_CHECKING:
    from xarray import DataTree


def _variables(points: PyTree) -> dict[str, np.ndarray]:
    """One chain of each leaf, by name."""
    names = leaf_names(points)
    clashes = [name for name in names if name in ("chain", "draw") or "/" in name or names.count(name) > 1]
    if clashes:
        raise ValueError(
            f"ArviZ needs distinct names, other than 'chain' and 'draw' and without '/', but got {clashes}. "
            "Rename them with f."
        )
    return {name: np.asarray(leaf)[None] for name, leaf in zip(names, jax.tree.leaves(points), strict=True)}


@public
def to_arviz(
    key: Array,
    draws: WeightedDraws,
    f: Callable[..., PyTree] | None = None,
    *,
    args: tuple[PyTree, ...] = (),
    num_samples: int | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Sequence[object] | np.ndarray] | None = None,
) -> "DataTree":
    """Weighted draws as the `xarray.DataTree` that ArviZ reads.

    ArviZ ignores weights, so the group `posterior` holds one chain of resampled draws. The groups
    `weighted_draws` and `weighted_stats` keep all the draws and their `log_weight`. The tree's
    `attrs` hold `log_z`, `log_z_stderr`, `ess`, `pareto_k` and `status`. ArviZ's own ESS and MCSE
    describe only the resampling; `summary` gives the error of importance sampling.

    Args:
        key: A JAX random key, for the resampling.
        draws: From `isopt.sample`.
        f: `f(x, *args)`, such as a model's `constrain`. The identity by default.
        args: Further arguments of `f`.
        num_samples: Draws in `posterior`. By default the effective sample size, since more add nothing.
        dims: For each variable, the names of its axes.
        coords: For each named axis, its labels.

    Examples:
        >>> import pytest; _ = pytest.importorskip("arviz_base")
        >>> import jax, jax.numpy as jnp, isopt
        >>> draws = isopt.WeightedDraws(jnp.array([1.0, 3.0, 9.0]), jnp.array([0.0, 0.0, -jnp.inf]))
        >>> sorted(isopt.interop.to_arviz(jax.random.key(0), draws).posterior["x"].values[0].tolist())
        [1.0, 3.0]

    References:
        Kumar, Carroll, Hartikainen and Martin (2019), ArviZ: a unified library for exploratory
        analysis of Bayesian models in Python.
    """
    arviz_base = require("arviz_base", "arviz")
    key = as_key(key)
    values = mapped(draws, f, args)
    if not is_concrete((key, values)):
        raise TypeError("to_arviz makes arrays on the host, so call it outside jit and vmap.")
    weighted = _variables(values.points)
    result = jax.device_get(draws.expect(f, args=args))
    count = max(round(float(result.ess)), 1) if num_samples is None else as_count("num_samples", num_samples)
    groups = {
        "posterior": _variables(values.resample(key, count)),
        "weighted_draws": weighted,
        "weighted_stats": {"log_weight": np.asarray(values.log_weights)[None]},
    }
    tree = arviz_base.from_dict(groups, dims=dims, coords=coords, sample_dims=["chain", "draw"])
    facts = {name: float(getattr(result, name)) for name in ("log_z", "log_z_stderr", "ess", "pareto_k")}
    tree.attrs.update(facts, status=Status(int(result.status)).name, inference_library="isopt")
    return tree
