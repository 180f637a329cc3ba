"""Draws from one density, reused for another."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from scipy import special

from isopt._core.checks import as_key
from isopt._core.entry import public
from isopt._core.function import Function, stage, stage_scalar
from isopt._core.keys import subkey
from isopt._core.layout import Layout
from isopt._core.logs import is_unresolved
from isopt._core.pytrees import PyTree, epsilon, pytree, static
from isopt._core.status import HasStatus, Status, muted_statuses, warn_unless_ok
from isopt._reuse.balance import Checked, check_posterior, check_sample
from isopt._reuse.evaluate import evaluate, log_density_at, on_device, rounded, unravel
from isopt._reuse.matching import MomentMatching, effective_share
from isopt._reuse.model import Model, is_model
from isopt._reuse.refit import refit
from isopt._reuse.sample import BATCHES, Sample, as_sample, check_eager
from isopt._reuse.tables import MAX_ROWS, Numbers, is_printable, table, verdict, with_error
from isopt._sampling.draws import WeightedDraws
from isopt._sampling.draws import sample as draw
from isopt._sampling.named import columns, coordinate_names
from isopt._weights.estimators import self_normalised
from isopt._weights.folds import ROWS
from isopt.proposals._foreign import as_proposal

_GOOD_SHARE = 0.8  # of effective draws. Below it, moving them is worth a try.
_FRESH_DRAWS = 2**14  # from a refitted proposal


@pytree
class Reweighted(HasStatus):
    """What `reweight` returns: a pytree that prints as a table. `loo` and `sensitivity` take it as draws.

    Attributes:
        draws: `WeightedDraws` of the target; for a model, of its own values. Their errors come from adjacent
            batches, so they allow for autocorrelation. A few draws may be dropped to fill those evenly.
        mean: Under the target, shaped like one draw.
        mcse: Its Monte Carlo standard error. Infinite where the tail is too heavy for one.
        log_ratio: log Z of the target, less that of the source. Between models, the log Bayes factor.
        log_ratio_stderr: Its standard error.
        ess: The effective sample size, with autocorrelation allowed for.
        pareto_k: The tail index of the weights.
        status: An `isopt.Status` code; `message` explains it.
        repair: "none", "moments matched" or "refitted".
    """

    draws: WeightedDraws
    mean: PyTree
    mcse: PyTree
    log_ratio: Numbers
    log_ratio_stderr: Numbers
    ess: Numbers
    pareto_k: Numbers
    status: Numbers
    repair: str = static()

    def __repr__(self) -> str:
        if not is_printable(self, self.status):
            return f"Reweighted(log_ratio={self.log_ratio!r}, status={self.status!r})"
        names = coordinate_names(self.mean)
        rows = list(zip(names, columns(self.mean, 1)[:, 0], columns(self.mcse, 1)[:, 0], strict=True))
        cells = [[name, *with_error(mean, error)] for name, mean, error in rows[:MAX_ROWS]]
        cells += [[f"({len(names) - MAX_ROWS:,} more)", "", ""]] * (len(names) > MAX_ROWS)
        cells.append(["log ratio", *with_error(float(self.log_ratio), float(self.log_ratio_stderr))])
        facts = f"ESS {self.ess:,.0f}, Pareto k {self.pareto_k:.2f}, repair: {self.repair}"
        return "\n".join([*table([["", "estimate", "mcse"], *cells]), facts, verdict(self.status)])


class _Density(NamedTuple):
    """A source or a target, as the user gave it."""

    fn: Callable[..., Any]
    args: tuple[Any, ...]
    model: Model | None
    is_normalised: bool
    name: str

    def staged(self, layout: Layout) -> Function:
        if self.model is not None and (own := Layout.of(self.model.init)) != layout:
            raise ValueError(
                f"source and target must have the same latent sites, but the draws are points like {layout}, "
                f"and the {self.name} takes {own}."
            )
        return on_device(stage_scalar(self.fn, layout, self.args, self.name))


def _as_density(name: str, given: Any, args: tuple[Any, ...]) -> _Density:
    is_normalised = hasattr(given, "log_prob")
    if len(args) and (is_model(given) or is_normalised):
        raise TypeError(f"{name}_args are for a function. A model or a distribution holds its own data.")
    if is_model(given):
        return _Density(given.log_density, (), given, False, name)
    return _Density(
        as_proposal(given, name).log_prob if is_normalised else given, args, None, is_normalised, name
    )


@dataclasses.dataclass(frozen=True)
class _Candidate:
    """Weighted draws of the target, with the ratio of evidences that they give."""

    sample: Sample
    log_ratio: float
    stderr: float
    ess: float
    pareto_k: float
    repair: str

    @property
    def is_sound(self) -> bool:
        return self.sample.status is Status.OK


def _judged(source: Sample, points: np.ndarray, log_weights: np.ndarray, repair: str) -> _Candidate:
    """From log weights that sum to about the ratio. Adjacent points may stem from one draw."""
    if not np.isfinite(top := log_weights.max()):
        status = Status.POOR_OVERLAP if top == -np.inf else Status.NOT_FINITE
        return _Candidate(dataclasses.replace(source, status=status), np.nan, np.inf, 0.0, np.inf, repair)
    log_ratio = special.logsumexp(log_weights)
    diagnosis = self_normalised(rounded(log_weights - top), ())
    status = Status.OK if diagnosis.status == 0 else Status.POOR_OVERLAP
    sample = Sample(source.layout, points, log_weights - log_ratio, source.grouping, status)
    shares = sample.weights.reshape(source.size, -1).sum(1)
    stderr = source.error((shares - source.weights)[None])[0][0]
    ess = 1 / (shares**2).sum() / source.time
    return _Candidate(sample, log_ratio, stderr, ess, float(np.asarray(diagnosis.pareto_k)), repair)


def _matched(draws: Checked, target_heights: np.ndarray, source: Function, target: Function) -> _Candidate:
    log_source, log_target = (functools.partial(log_density_at, function) for function in (source, target))
    moved = MomentMatching()(draws, target_heights, log_source, log_target)
    points, log_weights = moved.images, moved.log_weights
    if (moved.gap_log_weights > -np.inf).any():
        points = np.stack([points, draws.sample.points], axis=-1).reshape(len(points), -1)
        log_weights = np.stack([log_weights, moved.gap_log_weights], axis=-1).ravel()
    return _judged(draws.sample, points, log_weights, "moments matched")


def _refitted(key: Array, given: Sample, source: _Density, target: _Density) -> _Candidate | None:
    """Fresh draws from a proposal for the target, and each log Z from a fit of its own."""
    new = refit(subkey(key, 0), target.staged(given.layout), given)
    if not new.ok:
        return None
    log_ratio, stderr = new.log_z, new.stderr
    if not source.is_normalised:
        old = refit(subkey(key, 1), source.staged(given.layout), given)
        if not old.ok:
            return None
        log_ratio, stderr = new.log_z - old.log_z, np.hypot(new.stderr, old.stderr)
    with muted_statuses():
        fresh = draw(subkey(key, 2), target.fn, new.proposal, _FRESH_DRAWS, args=target.args)
    log_weights = np.where(np.isnan(fresh.log_weights), -np.inf, fresh.log_weights)
    sample = as_sample(WeightedDraws(fresh.points, rounded(log_weights)), None, chains=False)
    return _Candidate(sample, log_ratio, stderr, 1 / (sample.weights**2).sum(), new.pareto_k, "refitted")


def _read(source: _Density, draws: PyTree, chains: bool) -> tuple[Checked, Function]:
    """The draws, checked against the source, and its staged density."""
    if source.model is not None:
        function = source.staged(Layout.of(source.model.init))
        return check_posterior(draws, source.model, functools.partial(log_density_at, function)), function
    sample = as_sample(draws, None, chains)
    function = source.staged(sample.layout)
    return check_sample(sample, functools.partial(log_density_at, function)), function


def _in_batches(layout: Layout, values: np.ndarray, found: _Candidate) -> WeightedDraws:
    """Their mean weight is the ratio of evidences, but for the draws that are dropped."""
    count = found.sample.grouping.replicates or BATCHES
    size = found.sample.size // count * count
    log_weights = found.sample.log_weights[:size] + np.log(found.sample.size) + np.nan_to_num(found.log_ratio)
    return WeightedDraws(unravel(layout, rounded(values[:, :size])), log_weights, count)


def _summarise(found: _Candidate, model: Model | None, status: Status, rounding: float) -> Reweighted:
    sample = found.sample
    layout, values = sample.layout, sample.points
    if model is not None:
        constrain = stage(model.constrain, layout, (), "model")
        layout, values = constrain.output, evaluate(constrain, values)
    values = np.where(sample.weights > 0, values, values[:, sample.log_weights.argmax(), None])
    blocks = (values[start : start + ROWS] for start in range(0, len(values), ROWS))
    errors = np.concatenate([sample.honest_error(sample.weights * sample.centred(rows)) for rows in blocks])
    mean = values @ sample.weights if found.ess else np.full(len(values), np.nan)
    return Reweighted(
        draws=_in_batches(layout, values, found),
        mean=unravel(layout, mean),
        mcse=unravel(layout, np.hypot(errors, epsilon() * mean)),
        log_ratio=np.asarray(found.log_ratio),
        log_ratio_stderr=np.asarray(np.hypot(found.stderr, rounding)),
        ess=np.asarray(found.ess),
        pareto_k=np.asarray(found.pareto_k),
        status=np.asarray(status, np.int32),
        repair=found.repair,
    )


@public
def reweight(
    key: Array,
    source: Any,
    target: Any,
    draws: PyTree,
    *,
    source_args: tuple[Any, ...] = (),
    target_args: tuple[Any, ...] = (),
    chains: bool = False,
    repair: bool = True,
) -> Reweighted:
    """Reuse draws from one density or model for another: other data, another prior, or a fit's true target.

    The weights are w = target / source, and their mean is the ratio of the two normalising constants. Where
    they are uneven, an affine map moves the draws to the target's moments. Where that fails, or the target
    reaches beyond an edge of the source, the target is fitted afresh, as by `isopt.estimate`. The status
    reports poor overlap that is left, and draws that do not follow the source. Without a refit, a mode of
    the target far from all draws goes unnoticed.

    Args:
        key: A JAX random key, for a refit.
        source: What the draws follow: a model from `isopt.interop`, a log density of one point, or a
            proposal or distribution, such as a variational fit. Then `log_ratio` is the target's log Z.
        target: A model with the same latent sites, or a log density. Where just one of the two is a model,
            the other takes that model's unconstrained points, as its `log_density` does.
        draws: For a model, draws of its own values, as for `isopt.loo`. Otherwise points that `source` takes,
            in the order they were made, or `WeightedDraws` of such.
        source_args: Further arguments of `source`, if it is a function.
        target_args: Those of `target`.
        chains: Whether the leading axes are `(chain, draw)`. Labelled draws show that themselves.
        repair: False to keep the draws where they are, whatever the overlap.

    Examples:
        >>> import jax, isopt
        >>> draws = jax.random.normal(jax.random.key(0), (4000,))
        >>> result = isopt.reweight(jax.random.key(1), lambda x: -x**2 / 2, lambda x: -(x - 6)**2 / 8, draws)
        >>> round(float(result.mean)), round(float(result.log_ratio), 1), result.repair  # 6 and log 2
        (6, 0.7, 'moments matched')

    References:
        Paananen, Piironen, Bürkner and Vehtari (2021), Implicitly adaptive importance sampling.
    """
    key = as_key(key)
    check_eager("reweight")
    old, new = _as_density("source", source, source_args), _as_density("target", target, target_args)
    checked, source_function = _read(old, draws, chains)
    sample = checked.sample
    target_function = new.staged(sample.layout)
    target_heights = evaluate(target_function, sample.points)
    best = _judged(sample, sample.points, sample.log_weights + target_heights - checked.heights, "none")
    is_covered = not checked.outside.size or log_density_at(target_function, checked.outside).max() == -np.inf
    can_repair = repair and not checked.status and best.sample.status is not Status.NOT_FINITE
    is_even = (
        best.is_sound and effective_share(sample.weights, target_heights - checked.heights) > _GOOD_SHARE
    )
    if can_repair and is_covered and not is_even:
        moved = _matched(checked, target_heights, source_function, target_function)
        best = max(best, moved, key=lambda candidate: (candidate.is_sound, candidate.ess))
    if can_repair and not (is_covered and best.is_sound):
        best = _refitted(key, sample, old, new) or best
    status = checked.status or best.sample.status
    if best.repair != "refitted" and not is_covered:
        status = status or Status.UNCOVERED
    size = abs(checked.heights.max()) + abs(np.nan_to_num(best.log_ratio))
    if is_unresolved(size):
        status = status or Status.UNRESOLVED_DENSITY
    warn_unless_ok(status)
    return _summarise(best, new.model, status, epsilon() * (1 + size))
