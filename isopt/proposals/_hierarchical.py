"""A transport for hierarchical models: the hyperparameters first, then the local effects given them."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.layout import Layout
from isopt._core.pytrees import frozen, matmul, pytree, real_dtype, static
from isopt.proposals._affine import Frame
from isopt.proposals._base import Proposal, normal_quantile, standard_normal
from isopt.proposals._layers import margin_parameters, margins, stretch, unstretch

_MAX_LOG_SCALE = 12.0


@pytree
class Conditioner:
    """Shifts and log scales as functions of the hyperparameters: a linear term, and one hidden layer."""

    inner: Array  # (hidden, inputs)
    bias: Array  # (hidden, 1)
    outer: Array  # (2 · outputs, 1 + inputs + hidden)

    @classmethod
    def zero(cls, inputs: int, hidden: int, outputs: int) -> Self:
        # Random features need no key: any fixed draw breaks the symmetry among hidden units.
        noise = np.random.default_rng(0).standard_normal
        inner = noise((hidden, inputs)) * 0.7 / np.sqrt(1 + np.arange(inputs)) / np.log(2 + inputs) ** 0.5
        parts = inner, noise((hidden, 1)), np.zeros((2 * outputs, 1 + inputs + hidden))
        return cls(*(jnp.asarray(part, real_dtype()) for part in parts))

    def autoregressive(self) -> Self:
        """Masked, so that each output reads only earlier inputs (Germain et al., 2015)."""
        hidden, size = self.inner.shape
        order = np.arange(size)
        last_read = np.arange(hidden) % max(size - 1, 1)
        is_earlier = np.concatenate([[-1], order, last_read]) < np.tile(order, 2)[:, None]
        return dataclasses.replace(
            self, inner=self.inner * (order <= last_read[:, None]), outer=self.outer * is_earlier
        )

    def __call__(self, inputs: Array) -> tuple[Array, Array]:
        hidden = jnp.tanh(matmul(self.inner, inputs) + self.bias) * len(self.bias) ** -0.5
        features = jnp.vstack([jnp.ones((1, inputs.shape[1])), 0.5 * inputs, hidden])
        shift, log_scale = jnp.split(matmul(self.outer, features), 2)
        return shift, jnp.clip(log_scale, -_MAX_LOG_SCALE, _MAX_LOG_SCALE)


@pytree
class Partition:
    """A centred normal draw w as A·h + s·e: whitened hyperparameters h, and the others' residuals e."""

    whitening: Array  # (k, dim): h = whitening · w
    loadings: Array  # A, (dim, k)
    scales: Array  # s, (dim, 1): the standard deviations given h. They are 0 at the hyperparameters.

    @classmethod
    def of(cls, frame: Frame, indices: Array) -> Self:
        """For w = frame(z), where the coordinates at `indices` are the hyperparameters."""
        picks = jax.nn.one_hot(indices, frame.shift.size, dtype=real_dtype())
        _, transpose = jax.vjp(frame.forward, jnp.zeros_like(picks.T))
        # With F the frame and E the picks, Fᵀ Eᵀ = Q R makes h = Qᵀ z, and so A = F Q.
        axes, upper = jnp.linalg.qr(transpose(picks.T)[0])
        loadings = frame.forward(axes)
        whitening = jax.scipy.linalg.solve_triangular(upper.T, picks, lower=True)
        residual = jnp.maximum(frame.variances - (loadings**2).sum(1), 1e-6 * frame.variances)
        return cls(whitening, loadings, (jnp.sqrt(residual) * (1 - picks.sum(0)))[:, None])

    @property
    def is_local(self) -> Array:
        return self.scales > 0

    def split(self, w: Array) -> tuple[Array, Array]:
        hyper = matmul(self.whitening, w)
        per_scale = jnp.where(self.is_local, 1 / self.scales, 0)
        return hyper, (w - matmul(self.loadings, hyper)) * per_scale

    def join(self, hyper: Array, local: Array) -> Array:
        return matmul(self.loadings, hyper) + self.scales * local


@pytree
class Hierarchical(Proposal):
    """What `HierarchicalTransport` fits: a normal, bent along a few hyperparameters.

    Each part of the normal's `Partition` gets its own skew and tails. Then each hyperparameter is shifted and
    scaled given the earlier ones, and each residual given them all. Linear terms come last. So down a neck,
    where the scale vanishes, an effect can follow its mean exactly.
    """

    rate: Array  # of the hyperparameters, then of the residuals
    skew: Array
    among_hyper: Conditioner
    given_hyper: Conditioner
    slopes: Array  # on the hyperparameters: their own below the diagonal, then the residuals'
    centre: Array = frozen()
    frame: Frame = frozen()  # with no shift, which would round the residuals
    partition: Partition = frozen()
    layout: Layout = static()

    @classmethod
    def around(cls, frame: Frame, indices: Array, hidden: int, layout: Layout) -> Self:
        """Close to the normal of that frame."""
        dim, count = layout.size, len(indices)
        centred = dataclasses.replace(frame, shift=jnp.zeros(dim))
        return cls(
            rate=jnp.zeros(count + dim),
            skew=jnp.zeros(count + dim),
            among_hyper=Conditioner.zero(count, hidden, count),
            given_hyper=Conditioner.zero(count, hidden, dim),
            slopes=jnp.zeros((count + dim, count)),
            centre=frame.shift,
            frame=centred,
            partition=Partition.of(centred, indices),
            layout=layout,
        )

    def with_margins(self, rate: Array, skew: Array, shift: Array, scale: Array) -> Self:
        """Untrained, but with scale · (stretch(h) + shift) for each hyperparameter where that is finite."""
        parts = jnp.stack([*margin_parameters(rate, skew), shift, jnp.log(scale)])
        rate, skew, shift, log_scale = jnp.where(jnp.isfinite(parts).all(0), parts, 0)
        outer = self.among_hyper.outer.at[:, 0].set(jnp.concatenate([shift, log_scale]))
        return dataclasses.replace(
            self,
            rate=self.rate.at[: len(rate)].set(rate),
            skew=self.skew.at[: len(skew)].set(skew),
            among_hyper=dataclasses.replace(self.among_hyper, outer=outer),
        )

    def _given(self, hyper: Array) -> tuple[Array, Array]:
        shift, log_scale = self.given_hyper(hyper)
        return shift * self.partition.is_local, log_scale * self.partition.is_local

    @property
    def _mixing(self) -> Array:
        count = self.slopes.shape[1]
        return jnp.eye(count) + self.slopes[:count] * np.tri(count, k=-1, dtype=bool)

    def _trend(self, hyper: Array) -> Array:
        return matmul(self.slopes[len(hyper) :] * self.partition.is_local, hyper)

    def _base(self, u: Array) -> Array:
        return normal_quantile(u)

    def _from_normal(self, z: Array) -> tuple[Array, Array]:
        return self._transport(z)

    def _transport(self, base: Array) -> tuple[Array, Array]:
        hyper, local = self.partition.split(self.frame.forward(base))
        parts, log_det = stretch(jnp.vstack([hyper, local]), *margins(self.rate, self.skew))
        hyper, local = jnp.split(parts, [len(hyper)])

        shift, log_scale = self.among_hyper.autoregressive()(hyper)
        hyper = matmul(self._mixing, jnp.exp(log_scale) * (hyper + shift))
        log_det += log_scale.sum(0)

        shift, log_scale = self._given(hyper)
        local = self._trend(hyper) + jnp.exp(log_scale) * (local + shift)
        log_det += log_scale.sum(0)
        x = self.centre[:, None] + self.partition.join(hyper, local)
        return x, standard_normal(base) - log_det - self.frame.log_det

    def _log_density(self, x: Array) -> Array:
        moved, local = self.partition.split(x - self.centre[:, None])
        shift, log_scale = self._given(moved)
        local = (local - self._trend(moved)) * jnp.exp(-log_scale) - shift
        log_det = log_scale.sum(0)

        among_hyper = self.among_hyper.autoregressive()
        unmixed = jax.scipy.linalg.solve_triangular(self._mixing, moved, lower=True)

        def undo_one_more(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            shift, log_scale = among_hyper(state[0])
            return unmixed * jnp.exp(-log_scale) - shift, log_scale

        zeros = jnp.zeros_like(moved)
        hyper, log_scale = jax.lax.fori_loop(0, len(moved), undo_one_more, (zeros, zeros))
        parts, stretched = unstretch(jnp.vstack([hyper, local]), *margins(self.rate, self.skew))
        z = self.frame.inverse(self.partition.join(*jnp.split(parts, [len(hyper)])))
        log_q = standard_normal(z) - log_det - log_scale.sum(0) - stretched - self.frame.log_det
        # Far in the tails the inverse overflows, and the density is zero.
        return jnp.where(jnp.isnan(log_q) & ~jnp.isnan(x).any(0), -jnp.inf, log_q)
