"""A distribution from NumPyro, Distrax or FlowJAX, behind the interface of the built-in proposals.

The libraries are recognised by their classes, and imported only once one of their objects is seen.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.arrays import as_tree
from isopt._core.checks import require
from isopt._core.layout import MAX_DIM, Layout
from isopt._core.pytrees import PyTree, frozen, pytree, real_dtype, static
from isopt._core.split import Split, is_array
from isopt._core.tracing import Traced, trace
from isopt.proposals._base import Proposal, member_types, normal_quantile

_LIBRARIES = ("numpyro", "distrax", "flowjax")

LibraryDistribution: TypeAlias = Any  # the three libraries are optional, and share no base class


class _NormalMap(NamedTuple):
    """One draw, as a transform of standard normal noise."""

    noise_shape: tuple[int, ...]
    transform: Callable[[Array], Array]


def library_of(distribution: object) -> str | None:
    """The name of the library that a distribution comes from, if it is one that isopt knows."""
    roots = {cls.__module__.partition(".")[0] for cls in type(distribution).__mro__}
    return next((name for name in _LIBRARIES if name in roots and hasattr(distribution, "log_prob")), None)


def _draws(distribution: LibraryDistribution, key: Array, count: int) -> PyTree:
    if library_of(distribution) == "distrax":
        return distribution.sample(seed=key, sample_shape=(count,))
    return distribution.sample(key, (count,))


def _restore_masks(node: PyTree) -> None:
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
        x = inner.transform(z)
        for step in steps:
            x = step(x)
        return x

    return _NormalMap(inner.noise_shape, draw)


def _normal_map(given: LibraryDistribution) -> _NormalMap | None:
    """The distribution as a transformed normal, if it is one: it gives Sobol points and path gradients."""
    library = library_of(given)
    if library == "flowjax":
        flowjax = require("flowjax.distributions", library)
        if isinstance(given, flowjax.AbstractTransformed):
            return _then(_normal_map(given.base_dist), given.bijection.transform)
        return _NormalMap(given.shape, lambda z: z) if type(given) is flowjax.StandardNormal else None
    if library is None:
        return None
    module = require("numpyro.distributions" if library == "numpyro" else library, library)
    if type(given) is module.Normal:
        return _NormalMap(tuple(given.batch_shape), lambda z: given.loc + given.scale * z)
    if library == "distrax":
        if isinstance(given, module.Transformed):
            return _then(_normal_map(given.distribution), given.bijector.forward)
        return _normal_map(given.distribution) if type(given) is module.Independent else None
    if type(given) is module.MultivariateNormal:
        return _NormalMap(given.shape(), lambda z: given.loc + (given.scale_tril @ z[..., None])[..., 0])
    if isinstance(given, module.TransformedDistribution):
        return _then(_normal_map(given.base_dist), *given.transforms)
    if type(given) in (module.Independent, module.ExpandedDistribution):
        inner = _normal_map(given.base_dist)
        if inner is not None and inner.noise_shape == given.base_dist.shape():
            return _NormalMap(given.shape(), inner.transform)
    return None


@pytree
class _Methods:
    """What a distribution computes at one point. Each takes `params`, `held`, and one more input."""

    log_density: Traced  # of a flat point
    draw: Traced  # a flat point, from standard normal noise if there is a map from it, else from a key


@pytree
class Distribution(Proposal):
    """What `isopt.interop.from_distribution` returns. It has `params` and `distribution`."""

    params: PyTree
    held: Split | None = frozen()
    build: Callable[..., LibraryDistribution] | None = static()
    noise_shape: tuple[int, ...] | None = static()
    layout: Layout = static()
    methods: _Methods | None = frozen(default=None, repr=False)  # set by `_retraced`, before any use

    @property
    def distribution(self) -> LibraryDistribution:
        """The library's own object, at the current `params`."""
        return _built(self.build, self.params, self.held)

    @property
    def unit_dim(self) -> int | None:
        return None if self.noise_shape is None else math.prod(self.noise_shape)

    @property
    def _has_path(self) -> bool:
        return self.noise_shape is not None

    def _retraced(self, num_batch_axes: int = 0) -> Self:
        def log_density(params: PyTree, held: Split | None, x: Array) -> Array:
            return jnp.sum(_built(self.build, params, held).log_prob(self.layout.unravel(x)))

        def draw(params: PyTree, held: Split | None, source: Array) -> Array:
            made = _built(self.build, params, held)
            if self.noise_shape is None:
                return self.layout.to_rows(_draws(made, source, 1))[:, 0]
            found = _normal_map(_unwrapped(made))
            assert found is not None
            return self.layout.to_rows(found.transform(source.reshape(self.noise_shape)))[:, 0]

        def vector(size: int) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((size,), real_dtype())

        parts = member_types((self.params, self.held), num_batch_axes)
        source = jax.eval_shape(jax.random.key, 0) if self.unit_dim is None else vector(self.unit_dim)
        with jax.default_matmul_precision("highest"):
            methods = _Methods(
                trace(log_density, *parts, vector(self.layout.size)), trace(draw, *parts, source)
            )
        if num_batch_axes:
            stacked = jax.tree.leaves((self.params, self.held, self.methods))
            batch = np.shape(stacked[0])[:num_batch_axes] if stacked else ()
            methods = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, batch + leaf.shape), methods)
        return dataclasses.replace(self, methods=methods)

    def _log_density(self, x: Array) -> Array:
        assert self.methods is not None
        log_q = jax.vmap(self.methods.log_density, (None, None, 1))(self.params, self.held, x)
        # Outside the support, some families give NaN.
        return jnp.where(jnp.isnan(log_q) & ~jnp.isnan(x).any(0), -jnp.inf, log_q.astype(real_dtype()))

    def _points(self, sources: Array) -> tuple[Array, Array]:
        assert self.methods is not None
        x = jax.vmap(self.methods.draw, (None, None, -1), 1)(self.params, self.held, sources)
        return x, self._log_density(x)

    def _transport(self, base: Array) -> tuple[Array, Array]:
        return self._points(normal_quantile(base))

    def _draw(self, key: Array, count: int) -> tuple[Array, Array]:
        if self.unit_dim is not None:
            return super()._draw(key, count)
        return self._points(jax.random.split(key, count))


def _built(
    build: Callable[..., LibraryDistribution] | None, params: PyTree, held: Split | None
) -> LibraryDistribution:
    arguments = [] if held is None else [held.whole]
    made = arguments[0] if build is None else build(params, *arguments)
    _restore_masks(made)
    return made


def _unwrapped(distribution: LibraryDistribution) -> LibraryDistribution:
    is_flow = library_of(distribution) == "flowjax"
    return require("paramax", "flowjax").unwrap(distribution) if is_flow else distribution


def _parts(
    distribution: LibraryDistribution,
) -> tuple[PyTree, Split | None, Callable[..., LibraryDistribution] | None]:
    """What may be trained, what is held, and how to join them."""
    if library_of(distribution) != "flowjax":  # its leaves are constrained, or cached, so none may move
        return None, Split.of(distribution, lambda leaf: is_array(leaf) or isinstance(leaf, float)), None
    equinox, paramax = require("equinox", "flowjax"), require("paramax", "flowjax")
    params, held = equinox.partition(
        distribution, equinox.is_inexact_array, is_leaf=lambda node: isinstance(node, paramax.NonTrainable)
    )
    return params, Split.of(held), equinox.combine


def _check_independent(distribution: LibraryDistribution) -> None:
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


def wrap(source: LibraryDistribution, params: PyTree = None) -> Distribution:
    """A distribution, or a function from `params` to one, as a proposal."""
    held: Split | None = None
    build = source
    if params is None:
        params, held, build = _parts(source)
    else:
        params = jax.tree.map(lambda leaf: jnp.asarray(leaf, real_dtype()), as_tree(params, "params"))
    noise_shapes = []

    def probe(params: PyTree, held: Split | None) -> PyTree:
        made = _built(build, params, held)
        if library_of(made) is None:
            raise TypeError(
                f"Expected a distribution from NumPyro, Distrax or FlowJAX, but got {made!r:.60}."
            )
        if getattr(made, "cond_shape", None) is not None:
            raise ValueError("A conditional FlowJAX distribution is no proposal. Build one without cond_dim.")
        if library_of(made) == "distrax":
            _check_independent(made)
        found = _normal_map(_unwrapped(made))
        noise_shapes.append(None if found is None else tuple(found.noise_shape))
        return _draws(made, jax.random.key(0), 1)

    draws = jax.eval_shape(probe, params, held)
    layout = Layout.of(draws, batch_axes=1, keep_integers=True)
    if not 0 < layout.size <= MAX_DIM:
        raise ValueError(
            f"A proposal must draw 1 to {MAX_DIM:,} coordinates, but this draws {layout.size:,}."
        )
    return Distribution(params, held, build, noise_shapes[0], layout)
