"""Scrambled Sobol points, a chunk at a time.

The work is done on integers with their bits reversed. There, a hash in which each bit depends on
the lower ones alone is a nested uniform (Owen) scrambling: Burley (2020), Practical hash-based
Owen scrambling. A linear scrambling is cheaper, but its errors are too heavy-tailed for a t interval.
"""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core.pytrees import epsilon, pytree, real_dtype, static

_BITS = 32
_U = np.uint32


def mix(x: Any) -> Array:
    """A hash of 32-bit integers. It compiles far sooner than JAX's generator."""
    x = jnp.asarray(x).astype(jnp.uint32)
    x = (x ^ (x >> 16)) * _U(0x85EBCA6B)
    x = (x ^ (x >> 13)) * _U(0xC2B2AE35)
    return x ^ (x >> 16)


def _reverse_bits(x: Any) -> Any:
    for shift, mask in (1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF):
        x = ((x >> _U(shift)) & _U(mask)) | ((x & _U(mask)) << _U(shift))
    return (x >> _U(16)) | (x << _U(16))


@functools.lru_cache(maxsize=16)
def _directions(dim: int) -> np.ndarray:
    """SciPy's direction numbers, reversed, as `(dim, 32)`: the kth leads from point 2ᵏ − 1 to the next."""
    from scipy.stats import qmc  # a slow import

    engine = qmc.Sobol(dim, scramble=False, bits=_BITS)
    points = [engine.random(1)[0]]
    for k in range(_BITS):
        engine.num_generated = 2**k
        points.append(engine.random(1)[0])
    integers = (np.array(points) * 2.0**_BITS).astype(_U)
    return _reverse_bits(integers[1:] ^ integers[:-1]).T


def _first_points(directions: np.ndarray, count: int) -> np.ndarray:
    points = np.zeros((len(directions), 1), _U)
    for k in range((count - 1).bit_length()):
        points = np.hstack([points, points ^ directions[:, k : k + 1]])
    return points[:, :count]


def _to_unit(bits: Array) -> Array:
    """Into the open interval, through an odd integer: XLA might fold an added epsilon away."""
    dtype = real_dtype()
    if dtype == np.float32:
        unit = ((bits >> 1) | 1).astype(jnp.int32).astype(dtype) * 2.0**-31
    else:
        unit = (bits.astype(dtype) + (mix(bits) | 1).astype(dtype) * 2.0**-32) * 2.0**-32
    return jnp.minimum(unit, 1 - epsilon() / 2)


@pytree
class Sobol:
    """Independent scramblings of the Sobol sequence."""

    seeds: Array  # (3, dim, replicates)

    @classmethod
    def of(cls, key: Array, dim: int, replicates: int = 1) -> Self:
        first, second = jax.random.key_data(key).ravel()[-2:]
        counter = jnp.arange(3 * dim * replicates, dtype=jnp.uint32).reshape(3, dim, replicates)
        return cls(mix(mix(mix(counter + _U(1)) ^ first) + mix(second)))

    def chunks(self, size: int) -> "Chunks":
        """The sequence in chunks of `size` points, a power of two, for each replicate."""
        _, dim, replicates = self.seeds.shape
        shift, factor, other = self.seeds[..., None]
        parts = _first_points(_directions(dim), size)[:, None] ^ shift, factor, other
        first, factor, other = (jnp.broadcast_to(p, (dim, replicates, size)).reshape(dim, -1) for p in parts)
        return Chunks(first, factor, other, size)

    def points(self, index: ArrayLike, size: int) -> Array:
        """One chunk. In a loop, take `chunks` first."""
        return self.chunks(size).points(index)


@pytree
class Chunks:
    """The first chunk and the seeds, each at a chunk's full shape: a reshape would stop XLA vectorising."""

    first: Array
    factor: Array
    other: Array
    size: int = static()

    def points(self, index: ArrayLike) -> Array:
        """Chunk `index` of each replicate, as `(dim, replicates · size)`."""
        index = jnp.asarray(index).astype(jnp.uint32)
        # The low bits only reorder the chunk, so that a place in it favours no region.
        start = index * _U(self.size) + (mix(index) & _U(self.size - 1))
        chosen = jnp.where((start >> np.arange(_BITS, dtype=_U)) & 1, _directions(len(self.first)), 0)
        x = self.first ^ jax.lax.reduce(chosen, _U(0), jax.lax.bitwise_xor, (1,))[:, None]
        x = (x + (self.other >> 7)) * (self.factor | 1)
        x = (x ^ (x * _U(0x9E3779B6))) + (self.factor >> 5)
        x ^= x * (self.other << 1)
        x ^= x * _U(0x6C8E9CF4)
        return _to_unit(_reverse_bits(x))
