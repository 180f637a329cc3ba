"""Scrambled Sobol points, a chunk at a time.

The work is done on integers with their bits reversed. There, a hash in which each bit depends on
the lower ones alone is a nested uniform (Owen) scrambling: Burley (2020), Practical hash-based
Owen scrambling. A linear scrambling is cheaper, but its errors are too heavy-tailed for a t interval.
"""

import functools
import pathlib
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.typing import ArrayLike

from isopt._core.keys import murmur
from isopt._core.pytrees import epsilon, pytree, real_dtype, static

_BITS = 32
_U = np.uint32


def mix(x: Any) -> Array:
    """A hash of 32-bit integers. It compiles far sooner than JAX's generator."""
    return murmur(jnp.asarray(x).astype(jnp.uint32))


def _reverse_bits(x: Any) -> Any:
    for shift, mask in (1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF):
        x = ((x >> _U(shift)) & _U(mask)) | ((x & _U(mask)) << _U(shift))
    return (x >> _U(16)) | (x << _U(16))


def _directions_from_table(dim: int) -> np.ndarray:
    """Sobol's recurrence, on SciPy's copy of the polynomials and first numbers of Joe and Kuo (2008)."""
    with np.load(pathlib.Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz") as table:
        polynomials = table["poly"][:dim].astype(np.uint64)
        given = table["vinit"][:dim].astype(np.uint64)
    degrees = np.log2(polynomials).astype(int)
    rows = np.arange(dim)
    m = np.ones((dim, _BITS), np.uint64)
    m[1:, : given.shape[1]] = given[1:]
    for k in range(1, _BITS):
        # mₖ = mₖ₋ₛ ⊕ 2 a₁ mₖ₋₁ ⊕ … ⊕ 2ˢ aₛ mₖ₋ₛ, for a polynomial of degree s with coefficients a
        new = m[rows, k - degrees]
        for i in range(1, min(k, degrees.max()) + 1):
            has_term = (i <= degrees) & (polynomials >> np.maximum(degrees - i, 0).astype(np.uint64) & 1 == 1)
            new = new ^ np.where(has_term, m[:, k - i] << np.uint64(i), 0)
        m[:, k] = np.where((k >= degrees) & (degrees > 0), new, m[:, k])
    return (m << np.arange(_BITS - 1, -1, -1, dtype=np.uint64)).astype(_U)


def _directions_from_engine(dim: int) -> np.ndarray:
    """The same through SciPy's public interface, whose import alone takes most of a second."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dim, scramble=False, bits=_BITS)
    points = [engine.random(1)[0]]
    for k in range(_BITS):
        engine.num_generated = 2**k
        points.append(engine.random(1)[0])
    integers = (np.array(points) * 2.0**_BITS).astype(_U)
    return (integers[1:] ^ integers[:-1]).T


@functools.lru_cache(maxsize=16)
def _directions(dim: int) -> np.ndarray:
    """Direction numbers, reversed, as `(dim, 32)`: the kth leads from point 2ᵏ − 1 to the next."""
    try:
        return _reverse_bits(_directions_from_table(dim))
    except (OSError, KeyError):
        return _reverse_bits(_directions_from_engine(dim))


def _first_points(directions: np.ndarray, count: int) -> np.ndarray:
    points = np.zeros((len(directions), 1), _U)
    for k in range((count - 1).bit_length()):
        points = np.hstack([points, points ^ directions[:, k : k + 1]])
    return points[:, :count]


def _scrambled(x: Any, factor: Any, other: Any) -> Any:
    """Each bit changes by a hash of the lower ones."""
    x = (x + (other >> 7)) * (factor | 1)
    x = (x ^ (x * _U(0x9E3779B6))) + (factor >> 5)
    x ^= x * (other << 1)
    return x ^ (x * _U(0x6C8E9CF4))


def fixed_points(dim: int, count: int) -> np.ndarray:
    """Scrambled points that are the same each time, as `(dim, count)` in NumPy."""
    shift, factor, other = np.random.default_rng(0).integers(2**_BITS, size=(3, dim, 1), dtype=_U)
    bits = _reverse_bits(_scrambled(_first_points(_directions(dim), count) ^ shift, factor, other))
    return (bits + 0.5) * 2.0**-_BITS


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

    def paired(self, length: int) -> "Sobol":
        """Each odd replicate goes on where the one before ends, after `length` points, a power of two."""
        _, dim, replicates = self.seeds.shape
        index = np.arange(replicates)
        leap = np.zeros(self.seeds.shape, _U)
        leap[0, :, 1::2] = _directions(dim)[:, length.bit_length() - 1, None]
        return Sobol(self.seeds[:, :, index - index % 2] ^ leap)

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
        return _to_unit(_reverse_bits(_scrambled(x, self.factor, self.other)))
