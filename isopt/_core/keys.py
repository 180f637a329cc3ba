"""Keys and hashes that cost next to nothing to compile, unlike JAX's own generator."""

import jax
import numpy as np
from jax import Array

from isopt._core.control import is_concrete
from isopt._core.scalars import Scalar, integer, read, real


def murmur(x: Scalar) -> Scalar:
    """The finaliser of MurmurHash3, on an array of uint32: a bijection that mixes all bits."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def subkey(key: Array, index: Scalar) -> Array:
    """Like `jax.random.fold_in`: a key of its own for each index."""
    words = read(jax.random.key_data(key))
    places = murmur(np.arange(1, words.size + 1, dtype=np.uint32))
    salt = murmur(places + integer(index).astype(np.uint32))
    words = murmur(murmur(words + salt) + words[::-1] * np.uint32(2))
    return jax.random.wrap_key_data(
        jax.device_put(words) if is_concrete(words) else words, impl=jax.random.key_impl(key)
    )


def hashed_uniform(key: Array, count: int) -> Array:
    """A few uniform numbers in (0, 1), with 23 random bits each."""
    words = jax.random.key_data(key)
    bits = murmur(murmur(np.arange(count, dtype=np.uint32) + words[0]) + words[-1])
    return (real(bits >> 9) + 0.5) * 2.0**-23
