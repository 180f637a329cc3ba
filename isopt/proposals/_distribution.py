"""A distribution from NumPyro, Distrax or FlowJAX, behind the interface of the built-in proposals.

The libraries are recognised by their classes, and imported only once one of their objects is seen.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.checks import require
from isopt._core.layout import MAX_DIM, Layout, lists_to_arrays
from isopt._core.pytrees import PyTree, frozen, pytree, real_dtype, static
from isopt._core.split import Split, is_array
from isopt.proposals._base import Proposal, normal_quantile

_LIBRARIES = ("numpyro", "distrax", "flowjax")

# The shape of some standard normal noise, and the map that makes one draw of it.
_NormalMap = tuple[tuple[int, ...], Callable[[Array], Array]]


def library_of(distribution: Any) -> str | None:
    """The name of the library that a distribution comes from, if it is one that isopt knows."""
    roots = {cls.__module__.partition(".")[0] for cls in type(distribution).__mro__}
    return next((name for name in _LIBRARIES if name in roots and hasattr(distribution, "log_prob")), None)


def _draws(distribution: Any, key: Array, count: int) -> PyTree:
    if library_of(distribution) == "distrax":
        return distribution.sample(seed=key, sample_shape=(count,))
    return distribution.sample(key, (count,))


def _restore_masks(node: Any) -> None:
    """NumPyro forgets in a trip through `jit` that a density is zero outside its support."""
    if isinstance(node, list | tuple):
        for part in node:
            _restore_masks(part)
    elif library_of(node) == "numpyro":
        node._validate_args = True
        _restore_masks(list(vars(node).values()))


def _then(inner: _NormalMap | None, *steps: Callable[[Array], Array]) -> _NormalMap | None:
    if inner is None:
        return None

    def draw(z: Array) -> Array:
        x = inner[1](z)
        for step in steps:
            x = step(x)
        return x

    return inner[0], draw


def _normal_map(given: Any) -> _NormalMap | None:
    """The distribution as a transformed normal, if it is one: it gives Sobol points and path gradients."""
    library = library_of(given)
    if library == "flowjax":
        flowjax = require("flowjax.distributions", library)
        if isinstance(given, flowjax.AbstractTransformed):
            return _then(_normal_map(given.base_dist), given.bijection.transform)
        return (given.shape, lambda z: z) if type(given) is flowjax.StandardNormal else None
    if library is None:
        return None
    module = require("numpyro.distributions" if library == "numpyro" else library, library)
    if type(given) is module.Normal:
        return tuple(given.batch_shape), lambda z: given.loc + given.scale * z
    if library == "distrax":
        if isinstance(given, module.Transformed):
            return _then(_normal_map(given.distribution), given.bijector.forward)
        return _normal_map(given.distribution) if type(given) is module.Independent else None
    if type(given) is module.MultivariateNormal:
        return given.shape(), lambda z: given.loc + (given.scale_tril @ z[..., None])[..., 0]
    if isinstance(given, module.TransformedDistribution):
        return _then(_normal_map(given.base_dist), *given.transforms)
    if type(given) in (module.Independent, module.ExpandedDistribution):
        inner = _normal_map(given.base_dist)
        return (given.shape(), inner[1]) if inner and inner[0] == given.base_dist.shape() else None
    return None


@pytree
class Distribution(Proposal):
    """What `isopt.interop.from_distribution` returns. It has `params` and `distribution`."""

    params: PyTree
    held: Split | None = frozen()
    build: Callable[..., Any] | None = static()
    noise_shape: tuple[int, ...] | None = static()
    layout: Layout = static()

    @property
    def distribution(self) -> Any:
        """The library's own object, at the current `params`."""
        arguments = [] if self.held is None else [self.held.whole]
        made = arguments[0] if self.build is None else self.build(self.params, *arguments)
        _restore_masks(made)
        return made

    @property
    def unit_dim(self) -> int | None:
        return None if self.noise_shape is None else math.prod(self.noise_shape)

    @property
    def _has_path(self) -> bool:
        return self.noise_shape is not None

    def _log_density(self, x: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            log_q = self.distribution.log_prob(self.layout.unravel(x))
        log_q = log_q.reshape(x.shape[1], -1).sum(1).astype(real_dtype())
        # Outside the support, some families give NaN.
        return jnp.where(jnp.isnan(log_q) & ~jnp.isnan(x).any(0), -jnp.inf, log_q)

    def _transport(self, base: Array) -> tuple[Array, Array]:
        with jax.default_matmul_precision("highest"):
            found = _normal_map(_unwrapped(self.distribution))
            assert found is not None
            x = self.layout.to_rows(jax.vmap(found[1])(normal_quantile(base).T.reshape(-1, *found[0])))
        return x, self._log_density(x)

    def _draw(self, key: Array, count: int) -> tuple[Array, Array]:
        if self.unit_dim is not None:
            return super()._draw(key, count)
        with jax.default_matmul_precision("highest"):
            x = self.layout.to_rows(_draws(self.distribution, key, count))
        return x, self._log_density(x)


def _unwrapped(distribution: Any) -> Any:
    is_flow = library_of(distribution) == "flowjax"
    return require("paramax", "flowjax").unwrap(distribution) if is_flow else distribution


def _parts(distribution: Any) -> tuple[PyTree, Split, Callable[..., Any] | None]:
    """What may be trained, what is held, and how to join them."""
    if library_of(distribution) != "flowjax":  # its leaves are constrained, or cached, so none may move
        return None, Split.of(distribution, lambda leaf: is_array(leaf) or isinstance(leaf, float)), None
    equinox, paramax = require("equinox", "flowjax"), require("paramax", "flowjax")
    params, held = equinox.partition(
        distribution, equinox.is_inexact_array, is_leaf=lambda node: isinstance(node, paramax.NonTrainable)
    )
    return params, Split.of(held), equinox.combine


def _check_independent(distribution: Any) -> None:
    """Distrax gives the same noise to all members of a batch that only a bijector makes."""
    while (inner := getattr(distribution, "distribution", None)) is not None:
        if hasattr(distribution, "bijector"):
            shapes = (each.batch_shape + each.event_shape for each in (distribution, inner))
            if math.prod(next(shapes)) > math.prod(next(shapes)) and distribution.batch_shape:
                raise ValueError(
                    f"The bijector broadcasts a batch of shape {inner.batch_shape} to "
                    f"{distribution.batch_shape}, so the draws have no density. Give the base that shape."
                )
        distribution = inner


def wrap(source: Any, params: PyTree = None) -> Distribution:
    """A distribution, or a function from `params` to one, as a proposal."""
    if params is None:
        parts = _parts(source)
    else:
        parts = (
            jax.tree.map(lambda leaf: jnp.asarray(leaf, real_dtype()), lists_to_arrays(params)),
            None,
            source,
        )  # type: ignore[assignment]
    noise_shapes = []

    def probe(unfinished: Distribution) -> PyTree:
        made = unfinished.distribution
        if library_of(made) is None:
            raise TypeError(
                f"Expected a distribution from NumPyro, Distrax or FlowJAX, but got {made!r:.60}."
            )
        if getattr(made, "cond_shape", None) is not None:
            raise ValueError("A conditional FlowJAX distribution is no proposal. Build one without cond_dim.")
        if library_of(made) == "distrax":
            _check_independent(made)
        found = _normal_map(_unwrapped(made))
        noise_shapes.append(found and tuple(found[0]))
        return _draws(made, jax.random.key(0), 1)

    draws = jax.eval_shape(probe, Distribution(*parts, None, Layout.vector(0)))
    layout = Layout.of(draws, batch_axes=1, keep_integers=True)
    if not 0 < layout.size <= MAX_DIM:
        raise ValueError(
            f"A proposal must draw 1 to {MAX_DIM:,} coordinates, but this draws {layout.size:,}."
        )
    return Distribution(*parts, noise_shapes[0], layout)
