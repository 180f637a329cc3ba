"""A function that JAX cannot trace, as one that it can."""

import dataclasses
import functools
import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.custom_derivatives import SymbolicZero

from isopt._core.callbacks import call_numpy
from isopt._core.pytrees import PyTree, real_dtype
from isopt._core.simulator import Input, Simulator


def _pack(leaf: Any) -> tuple[Input, Array | np.ndarray | None]:
    """How a leaf reaches the host, and the operand that carries it."""
    if isinstance(leaf, Array):
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            words = jax.random.key_data(leaf)
            return Input("key", words.shape), words
        return Input("array", leaf.shape), leaf
    if type(leaf) in (np.ndarray, float, int) or isinstance(leaf, np.number):
        array = np.asarray(leaf)
        if array.dtype.kind in "biufc":  # as bytes, which JAX does not round
            return Input("bytes", array.shape, array.dtype.str), np.frombuffer(array.tobytes(), np.uint8)
    return Input("object", value=leaf), None


def _call(simulator: Simulator, *operands: Array) -> list[Array]:
    types = tuple(ShapedArray(shape, real_dtype()) for shape in simulator.output_shapes)
    return call_numpy(simulator, types, *operands, vmap_method="expand_dims")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_gradient(simulator: Simulator, *operands: Array) -> Array:
    return _call(simulator, *operands)[0]


@functools.partial(_with_gradient.defjvp, symbolic_zeros=True)
def _chain_rule(
    simulator: Simulator, operands: Sequence[Array], tangents: Sequence[Any]
) -> tuple[Array, Array]:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
    if not set(moving) <= set(simulator.point):
        raise ValueError("A black box has a gradient in its point only, not in its other arguments.")
    value = _with_gradient(simulator, *operands)
    slopes = _call(dataclasses.replace(simulator, is_gradient=True), *operands)
    changes = [
        jnp.tensordot(slope, tangents[i], tangents[i].ndim, precision="highest")
        for i, slope in zip(simulator.point, slopes, strict=True)
        if i in moving
    ]
    return value, sum(changes, jnp.zeros_like(value))


@dataclasses.dataclass(frozen=True)
class Blackbox:
    """What `blackbox` returns."""

    fn: Callable[..., Any]
    vectorized: bool
    gradient: Callable[..., Any] | None
    pool: Executor | None
    shape: tuple[int, ...]

    def __call__(self, *args: PyTree) -> Array:
        # A noisy function takes a key before its point.
        place = int(isinstance(args[0], Array) and jnp.issubdtype(args[0].dtype, jax.dtypes.prng_key))
        point = jax.tree.map(jnp.asarray, args[place])
        leaves, structure = jax.tree.flatten((*args[:place], point, *args[place + 1 :]))
        inputs, carriers = zip(*map(_pack, leaves), strict=True)
        operands = [carrier for carrier in carriers if carrier is not None]
        simulator = Simulator(
            self.fn, self.gradient, self.vectorized, self.pool, self.shape, structure, inputs, place
        )
        return (
            _call(simulator, *operands)[0] if self.gradient is None else _with_gradient(simulator, *operands)
        )

    def given(self, args: tuple[PyTree, ...]) -> Callable[..., Array]:
        """With its last arguments fixed, so that they reach the function neither rounded nor converted."""
        return lambda *first: self(*first, *args)


def _check_pool(pool: Executor, *functions: object) -> None:
    if not callable(getattr(pool, "submit", None)) or isinstance(pool, type):
        raise TypeError(
            f"pool must be a concurrent.futures executor, like ThreadPoolExecutor(4), but got {pool!r:.60}."
        )
    if isinstance(pool, ProcessPoolExecutor):
        try:
            pickle.dumps(functions)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise TypeError(
                "A process pool must pickle the function, and cannot. Define it with `def` at the top level "
                "of a module, and give the black box another name; or use a ThreadPoolExecutor."
            ) from error


def blackbox(
    fn: Callable[..., Any],
    *,
    vectorized: bool = False,
    gradient: Callable[..., Any] | None = None,
    pool: Executor | None = None,
    shape: int | tuple[int, ...] = (),
) -> Callable[..., Array]:
    """Make code that JAX cannot trace serve as a log density, an integrand or a score.

    `fn(x, *args)` gets its own NumPy arrays in float64, structured like a point. Each point counts against
    `max_evaluations`, those of finite differences too. An exception reaches the caller as itself, with
    a note of the point; under the caller's own `jit` or `vmap`, JAX wraps its text in an error of its own.

    Args:
        fn: Returns a real number, or an array of `shape`. The same point must give the same value.
        vectorized: Whether `fn` and `gradient` take many points on axis 0, and return a result for each.
        gradient: `gradient(x, *args)`, the derivative of `fn` in x, structured like x. Each leaf has the
            axes of `shape` first. A value with its gradient counts as one evaluation.
        pool: A `concurrent.futures` executor that shares out the points. It changes no result.
        shape: The shape of the value at one point.

    Returns:
        A function of one point that JAX can trace, alone or as a part of a function in `jax.numpy`.

    Examples:
        >>> import math, jax, isopt
        >>> f = isopt.blackbox(lambda x: math.erf(x) if x > 0 else 0.0)
        >>> result = isopt.integrate(jax.random.key(0), f, -1.0, 1.0, max_evaluations=4096)
        >>> round(float(result.value), 2)
        0.49
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of one point, but got {fn!r:.60}.")
    if not (gradient is None or callable(gradient)):
        raise TypeError(f"gradient must be a function like fn, or None, but got {gradient!r:.60}.")
    if pool is not None:
        _check_pool(pool, fn, gradient)
    return Blackbox(fn, bool(vectorized), gradient, pool, np.broadcast_shapes(shape))
