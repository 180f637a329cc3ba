"""Comparing models by their evidences."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.checks import as_real
from isopt._core.containers import labels_to_dict
from isopt._core.control import always, compiled, is_concrete
from isopt._core.entry import public
from isopt._core.pytrees import epsilon
from isopt._core.result import Estimate
from isopt._core.status import combine
from isopt._weights.chains import pooled_dof
from isopt._weights.estimators import norm, with_rounding


def _evidence_of(name: str, result: Any) -> tuple[Any, ...]:
    has_errors = all(hasattr(result, field) for field in ("log_z_stderr", "dof", "num_evaluations", "status"))
    if not has_errors or result.log_z is None:
        raise TypeError(
            f"{name} must be an Estimate with a log_z, as from isopt.evidence, or a Posterior, "
            f"but got {'one without' if isinstance(result, Estimate) else repr(result)[:60]}."
        )
    if np.ndim(result.log_z) != 0:
        raise ValueError(f"{name} must hold one log_z, but has shape {np.shape(result.log_z)}. Use jax.vmap.")
    dof = np.inf if result.dof is None else result.dof
    return result.log_z, result.log_z_stderr, dof, result.num_evaluations, result.status


def _together(evidences: list[tuple[Any, ...]]) -> tuple[Array, Array, dict[str, Any]]:
    """The log evidences, their errors, and the fields of a result that depends on them all."""
    log_z, errors, dofs, evaluations, statuses = map(jnp.stack, zip(*evidences, strict=True))
    errors = jnp.maximum(errors, epsilon() * jnp.abs(log_z))  # a float64 result may just have been rounded
    fields = {"status": combine(*statuses), "num_evaluations": evaluations.sum()}
    return log_z, errors, fields | {"dof": pooled_dof(errors, dofs)}


@compiled(is_trivial=always)
def _difference(evidences: list[tuple[Any, ...]]) -> Estimate:
    log_z, errors, fields = _together(evidences)
    return Estimate(log_z[0] - log_z[1], norm(errors), **fields)


@public
def log_bayes_factor(first: Any, second: Any) -> Estimate:
    """log Z₁ − log Z₂, which is positive where the data favour the first model.

    Each is an `Estimate` or a `Posterior`.
    The two errors add in quadrature, so the estimates must come from different keys and draws.
    The result is `ok` only if both are.

    Args:
        first: Any estimate with a `log_z`, as from `isopt.evidence` or `isopt.estimate`.
        second: That of the other model, for the same data.

    Examples:
        >>> import isopt
        >>> first, second = isopt.log_normalizer([3.0] * 4), isopt.log_normalizer([1.0] * 4)
        >>> float(isopt.log_bayes_factor(first, second).value)
        2.0

    References:
        Kass and Raftery (1995), Bayes factors.
    """
    return _difference([_evidence_of("first", first), _evidence_of("second", second)])._warn()


@compiled("names", is_trivial=always)
def _probabilities(evidences: list[tuple[Any, ...]], prior: Array, names: tuple[Any, ...] | None) -> Estimate:
    log_z, errors, fields = _together(evidences)
    logits = log_z - jax.lax.stop_gradient(log_z.max()) + jnp.log(prior)
    value = jax.nn.softmax(logits)
    # Secants over two errors each way: the tangent is too flat near a probability of 0 or 1.
    moves = jnp.diag(2 * jnp.minimum(errors, 1e6))
    changes = jnp.abs(jax.nn.softmax(logits + jnp.stack([moves, -moves])) - value).max(0) / 2
    stderr = with_rounding(norm(changes.T), value)
    if names is not None:
        values, stderrs = (dict(zip(names, part, strict=True)) for part in (value, stderr))
        return Estimate(values, stderrs, **fields)
    return Estimate(value, stderr, **fields)


def _by_name(prior: Any, names: tuple[Any, ...]) -> Any:
    """A Series counts by its labels if any of them names a model, and otherwise by position."""
    labelled = labels_to_dict(prior)
    return labelled if isinstance(labelled, dict) and set(labelled) & set(names) else prior


@public
def model_probabilities(results: Sequence[Any] | Mapping[Any, Any], *, prior: Any = None) -> Estimate:
    """The posterior probability of each model, p_m ∝ prior_m · Z_m, with its Monte Carlo error.

    Args:
        results: A list or a dict of independent estimates that have a `log_z`, for the same data.
        prior: Prior weights, as a list or a dict like `results`. They are normalised. Equal by default.

    Returns:
        An `Estimate` whose `value` is a vector, or a dict with the keys of `results`.

    Examples:
        >>> import isopt
        >>> same = isopt.log_normalizer([1.0] * 4)
        >>> isopt.model_probabilities([same, same], prior=[3, 1]).value.round(2).tolist()
        [0.75, 0.25]

    References:
        Kass and Raftery (1995), Bayes factors.
    """
    if not isinstance(results, Mapping | list | tuple) or not results:
        raise TypeError(
            f"results must be a list or a dict of at least one Estimate, but got {results!r:.60}."
        )
    names = tuple(results) if isinstance(results, Mapping) else None
    prior = prior if names is None else _by_name(prior, names)
    if isinstance(prior, Mapping):
        if names is None or set(prior) != set(names):
            raise ValueError(
                f"prior has the keys {list(prior)}, so results must be a dict with the same keys."
            )
        prior = [prior[name] for name in names]
    evidences = [_evidence_of(f"results[{name!r}]", results[name]) for name in names or range(len(results))]
    prior = as_real("prior", np.ones(len(results)) if prior is None else prior)
    if prior.shape != (len(results),):
        raise ValueError(
            f"prior must have one weight for each of {len(results)} models, but has {prior.shape}."
        )
    if is_concrete(prior) and not (prior.min() >= 0 and 0 < prior.sum() < np.inf):
        raise ValueError(f"prior must be finite, not negative and not all zero, but got {prior}.")
    return _probabilities(evidences, prior, names)._warn()
