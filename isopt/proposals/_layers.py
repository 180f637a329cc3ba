"""The invertible layers of a flow. Both directions return points and the forward log determinant."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core.pytrees import matmul, pytree, real_dtype
from isopt.proposals._affine import Affine

MIN_RATE = 0.02  # `stretch` is then the identity for all purposes; less would lose digits
_MAX_LOG_SCALE = 10.0
# A layer sees its inputs up to this size. Further out, as in a funnel's mouth, they would
# magnify the noise in its weights, and cut the tail short.
_SIGHT = 7.0
_WIDE = 12.0  # half of the hidden units bend so gently that they are quadratics


def stretch(z: Array, rate: ArrayLike, skew: ArrayLike = 0.0) -> tuple[Array, Array]:
    """(sinh(rate · z + skew) − sinh(skew)) / (rate · cosh(skew)): slope 1 at 0, and longer tails."""
    share, growth = jax.nn.sigmoid(2 * skew), jnp.exp(rate * z)
    decay = (1 - share) / growth
    return (growth - 1) * (share + decay) / rate, jnp.log(share * growth + decay).sum(0)


def unstretch(y: Array, rate: ArrayLike, skew: ArrayLike = 0.0) -> tuple[Array, Array]:
    """The inverse of `stretch`."""
    cosh = jnp.cosh(skew)
    sinh = rate * y * cosh + jnp.sinh(skew)
    root = jnp.sqrt(1 + sinh**2)
    sign = jnp.where(sinh < 0, -1, 1)
    return (sign * jnp.log(sign * sinh + root) - skew) / rate, jnp.log(root / cosh).sum(0)


def margins(rate: Array, skew: Array) -> tuple[Array, Array]:
    """The arguments of `stretch`, as columns, from unconstrained parameters. Zeros change little."""
    return MIN_RATE + jax.nn.softplus(4 * rate[:, None] - 2.5), 3 * jnp.tanh(2 * skew[:, None])


def margin_parameters(rate: Array, skew: Array) -> tuple[Array, Array]:
    """The inverse of `margins`, for vectors."""
    return (jnp.log(jnp.expm1(rate - MIN_RATE)) + 2.5) / 4, jnp.arctanh(skew / 3) / 2


def flare(z: Array, knee: ArrayLike, bend: ArrayLike) -> tuple[Array, Array]:
    """Adds bend · (|z| − knee)² / 2 beyond the knee. It sends a few draws very far, at little cost."""
    excess = jnp.maximum(jnp.abs(z) - knee, 0)
    return z + jnp.sign(z) * 0.5 * bend * excess**2, jnp.log(1 + bend * excess).sum(0)


def unflare(y: Array, knee: ArrayLike, bend: ArrayLike) -> tuple[Array, Array]:
    """The inverse of `flare`."""
    excess = jnp.maximum(jnp.abs(y) - knee, 0)
    slope = jnp.sqrt(1 + 2 * bend * excess)
    return jnp.where(excess > 0, jnp.sign(y) * (knee + 2 * excess / (1 + slope)), y), jnp.log(slope).sum(0)


@pytree
class Radial:
    """Maps s = |z|² to a multiple of exp(a·s) − 1, which gives the tails of a multivariate Student-t."""

    weight: Array

    def _constants(self, dim: int) -> tuple[Array, Array]:
        rate = (1e-3 + 0.5 * jax.nn.softplus(6 * self.weight - 5)) / math.sqrt(dim)
        return rate, dim / jnp.expm1(rate * dim)  # the typical radius stays where it is

    def forward(self, z: Array) -> tuple[Array, Array]:
        (rate, gain), square = self._constants(len(z)), (z**2).sum(0) + 1e-12
        exponent = rate * square
        ratio = gain * jnp.expm1(exponent) / square
        return z * jnp.sqrt(ratio), (len(z) / 2 - 1) * jnp.log(ratio) + exponent + jnp.log(gain * rate)

    def inverse(self, y: Array) -> tuple[Array, Array]:
        (rate, gain), square = self._constants(len(y)), (y**2).sum(0) + 1e-12
        exponent = jnp.log1p(square / gain)
        ratio = rate * square / exponent
        return y * jax.lax.rsqrt(ratio), (len(y) / 2 - 1) * jnp.log(ratio) + exponent + jnp.log(gain * rate)


def num_couplings(dim: int) -> int:
    """Enough layers for every coordinate to condition on every other."""
    return 0 if dim == 1 else max(2 * (dim - 1).bit_length(), 4)


def _masks(dim: int, layers: int) -> np.ndarray:
    """Which coordinates each layer reads: a binary digit of their index, in both polarities."""
    layer = np.arange(layers)[:, None]
    digit = np.arange(dim) >> (layer // 2 % max((dim - 1).bit_length(), 1))
    return ((digit + layer + 1) % 2).astype(real_dtype())


@pytree
class Couplings:
    """Affine coupling layers, stacked. Each has one smooth hidden layer, and a linear skip around it."""

    inner: Array  # (layers, hidden, dim)
    bias: Array  # (layers, hidden, 1)
    outer: Array  # (layers, 2 · dim, 2 · hidden)

    def _run(self, x: Array, *, reverse: bool) -> tuple[Array, Array]:
        dim, (layers, hidden, _) = len(x), self.inner.shape
        masks = _masks(dim, layers)
        is_wide = (np.arange(hidden) % 2 == 1)[:, None]
        radii, biases = np.where(is_wide, _WIDE, 1).astype(x.dtype), jnp.where(is_wide, 0, self.bias)
        inner = self.inner * masks[:, None, :]
        outer = self.outer * np.tile(1 - masks, 2)[:, :, None] * (2 / hidden)

        def layer(state: tuple[Array, Array], weights: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
            (x, log_det), (inner, bias, outer) = state, weights
            linear = matmul(inner, jnp.clip(x, -_SIGHT, _SIGHT))
            curved = radii * (jnp.sqrt(radii**2 + (linear + bias) ** 2) - jnp.sqrt(radii**2 + 0.5 + bias**2))
            shift, raw = jnp.split(matmul(outer, jnp.vstack([linear, curved])), 2)
            log_scale = raw * jax.lax.rsqrt(1 + (raw / _MAX_LOG_SCALE) ** 2)
            x = (x - shift) * jnp.exp(-log_scale) if reverse else x * jnp.exp(log_scale) + shift
            return (x, log_det + log_scale.sum(0)), None

        # Recomputing a layer compiles to fewer kernels than storing its parts for the backward pass.
        layer = jax.checkpoint(layer, prevent_cse=False)
        return jax.lax.scan(layer, (x, jnp.zeros(x.shape[1])), (inner, biases, outer), reverse=reverse)[0]

    def forward(self, z: Array) -> tuple[Array, Array]:
        return self._run(z, reverse=False)

    def inverse(self, y: Array) -> tuple[Array, Array]:
        return self._run(y, reverse=True)


@pytree
class Body:
    """The trainable part of a flow: tails, the shape of each margin, couplings, then an affine map."""

    radial: Radial
    rate: Array
    skew: Array
    couplings: Couplings
    affine: Affine

    @classmethod
    def near_identity(cls, dim: int, *, layers: int, hidden: int, dense: bool) -> Self:
        # Random features need no key: any fixed draw breaks the symmetry among hidden units.
        noise: Any = np.random.default_rng(0).standard_normal
        zeros: Any = np.zeros
        inner, outer = noise((layers, hidden, dim)) / math.sqrt(dim), zeros((layers, 2 * dim, 2 * hidden))
        affine = Affine(zeros(dim), zeros(dim), zeros((dim, dim)) if dense else None)
        body = cls(
            Radial(zeros(())),
            zeros(dim),
            zeros(dim),
            Couplings(inner, noise((layers, hidden, 1)), outer),
            affine,
        )
        return jax.tree.map(lambda leaf: leaf.astype(real_dtype()), body)

    def forward(self, z: Array) -> tuple[Array, Array]:
        z, radial = self.radial.forward(z)
        z, marginal = stretch(z, *margins(self.rate, self.skew))
        z, coupled = self.couplings.forward(z)
        return self.affine.forward(z), radial + marginal + coupled + self.affine.log_det

    def inverse(self, y: Array) -> tuple[Array, Array]:
        y, coupled = self.couplings.inverse(self.affine.inverse(y))
        y, marginal = unstretch(y, *margins(self.rate, self.skew))
        y, radial = self.radial.inverse(y)
        return y, radial + marginal + coupled + self.affine.log_det
