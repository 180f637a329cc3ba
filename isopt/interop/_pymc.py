"""PyMC models as densities over unconstrained points."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logit
from jax.typing import ArrayLike

from isopt._core.afresh import run_afresh
from isopt._core.checks import require
from isopt._core.entry import public
from isopt._core.layout import Layout
from isopt._core.precision import warn_if_rounded
from isopt._core.pytrees import PyTree, pytree, real_dtype, static
from isopt._reuse.model import Terms, Values, latent_values
from isopt.fitting._density.centring import Observation
from isopt.interop._pymc_centring import Recentred, Site, recentred, sites_of
from isopt.interop._pytensor import Translated, without_compiler

_TURN = 2 * math.pi


@dataclasses.dataclass(frozen=True, eq=False)
class _Graphs:
    """A model's functions of one point.

    PyMC lets an angle run over the whole line, where its density has no integral. Here it covers one turn.
    """

    names: tuple[str, ...]  # of the free variables, in the order that the graphs take them
    angles: frozenset[str]
    incomplete: dict[str, np.ndarray]  # for some observed sites, which vectors have a missing entry
    log_terms: Translated
    own_values: Translated
    transformed_values: Translated
    sites: tuple[Site, ...]

    def inputs(self, point: Mapping[str, ArrayLike]) -> list[Array]:
        if missing := sorted(set(self.names) - set(point)):
            raise ValueError(f"The point must hold every free variable, but {missing} are missing.")
        arrays = {name: jnp.asarray(point[name], real_dtype()) for name in self.names}
        return [_TURN * (jax.nn.sigmoid(z) - 0.5) if name in self.angles else z for name, z in arrays.items()]

    def terms(self, point: Mapping[str, ArrayLike], *, without_priors: Collection[str] = ()) -> Terms:
        priors, observed, potentials, with_jacobians = self.log_terms(self.inputs(point))
        kept = (term for name, term in with_jacobians.items() if name not in without_priors)
        latent = sum(kept, jnp.zeros(()))
        for z in (jnp.asarray(point[name]) for name in sorted(self.angles)):
            latent += (math.log(_TURN) + jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)).sum()
        counts = {name: jnp.ones(term.shape, bool) for name, term in (observed | potentials).items()}
        counts |= {name: jnp.asarray(~is_incomplete) for name, is_incomplete in self.incomplete.items()}
        return Terms(priors, observed, potentials, counts, latent)

    def log_density(self, point: Mapping[str, ArrayLike], *, without_priors: Collection[str] = ()) -> Array:
        return self.terms(point, without_priors=without_priors).without(())

    def constrain(self, point: Mapping[str, ArrayLike]) -> Values:
        return self.own_values(self.inputs(point))

    def unconstrain(self, values: Values) -> Values:
        point = self.transformed_values([values[name] for name in self.names])
        return point | {name: logit((point[name] / _TURN + 0.5) % 1) for name in self.angles}


@pytree
class PyMCModel:
    """What `from_pymc` returns. A point is a dict of the free variables by their own names, unconstrained.

    Attributes:
        log_density: The log joint density of one point, with all constants and Jacobians.
        constrain: From one point to the model's own values, deterministic ones included.
        init: A point of zeros.
    """

    log_density: Callable[[Values], Array]
    constrain: Callable[[Values], Values]
    init: Values
    _graphs: _Graphs = static()
    _values: Layout = static()

    def __repr__(self) -> str:
        return f"PyMCModel with the latent shapes {jax.tree.map(np.shape, self.init)}"

    @public
    def unconstrain(self, draws: PyTree) -> Values:
        """Points from the trace of `pm.sample`, or from a dict of the model's own values.

        Any leading axes are kept, so those of a trace are `(chain, draw)`.
        """
        values, batch = latent_values(draws, self._values)
        unconstrain = functools.reduce(lambda fn, _: jax.vmap(fn), batch, self._graphs.unconstrain)
        return run_afresh(unconstrain, values)

    def _recentred(self) -> tuple[Recentred, dict[str, Observation]] | None:
        return recentred(self._graphs, self.init)

    def _terms(self, point: Values) -> Terms:
        return self._graphs.terms(point)


def _log_terms(model: Any) -> Translated:
    def by_name(variables: list[Any], jacobian: bool = False) -> dict[str, Any]:
        terms = model.logp(variables, jacobian=jacobian, sum=False) if variables else []
        return {variable.name: term for variable, term in zip(variables, terms, strict=True)}

    priors = {name: term.sum() for name, term in by_name(model.free_RVs).items()}
    with_jacobians = {name: term.sum() for name, term in by_name(model.free_RVs, jacobian=True).items()}
    outputs = priors, by_name(model.observed_RVs), by_name(model.potentials), with_jacobians
    return Translated(model.value_vars, outputs)


def _own_values(model: Any) -> Translated:
    variables = [*model.free_RVs, *model.deterministics]
    values = model.replace_rvs_by_values(variables)
    return Translated(model.value_vars, dict(zip((var.name for var in variables), values, strict=True)))


def _transformed_values(model: Any) -> Translated:
    """A transform's bounds may read other variables, so all are replaced at once."""

    def forward(variable: Any) -> Any:
        transform = model.rvs_to_transforms[variable]
        return variable if transform is None else transform.forward(variable, *variable.owner.inputs)

    inputs = {variable: variable.type() for variable in model.free_RVs}
    data = {variable: model.rvs_to_values[variable] for variable in model.observed_RVs}
    outputs = require("pytensor", "pymc").graph.clone_replace(list(map(forward, inputs)), inputs | data)
    return Translated(list(inputs.values()), dict(zip((var.name for var in inputs), outputs, strict=True)))


def _incomplete_vectors(model: Any) -> dict[str, np.ndarray]:
    """The term of such a vector holds the prior of its missing entries too, so it cannot be left out."""
    partial = require("pymc", "pymc").distributions.distribution.PartialObservedRV
    return {
        var.name: var.owner.inputs[1].eval().any(tuple(range(-var.owner.op.ndim_supp, 0))).ravel()
        for var in model.observed_RVs
        if isinstance(var.owner.op, partial) and var.owner.op.ndim_supp
    }


def _has_own_transform(model: Any, variable: Any) -> bool:
    transform = model.rvs_to_transforms[variable]
    default = require("pymc", "pymc").distributions.transforms._default_transform(variable.owner.op, variable)
    return transform is not None and type(transform) is not type(default)


def _check_variables(model: Any) -> None:
    pymc = require("pymc", "pymc")
    if not model.free_RVs:
        raise ValueError("The model has no free variable: every one is observed.")
    if discrete := [var.name for var in model.free_RVs if not var.dtype.startswith("float")]:
        raise ValueError(
            f"The free variables {discrete} are discrete, and isopt fits continuous ones only. Sum them out, "
            "for example with pm.Mixture. If they stand for missing data, leave those rows out."
        )
    if flat := [var.name for var in model.free_RVs if isinstance(var.owner.op, pymc.Flat | pymc.HalfFlat)]:
        warnings.warn(
            f"The priors of {flat} are improper, so log Z is no evidence, and the posterior may not exist. "
            "Use proper priors to compare models.",
            stacklevel=4,
        )
    if narrowed := [var.name for var in model.free_RVs if _has_own_transform(model, var)]:
        warnings.warn(
            f"The variables {narrowed} have transforms of their own. Where one narrows a support, as "
            "`ordered` does, PyMC does not normalise the prior again, and log Z is low by the mass cut off.",
            stacklevel=4,
        )


@public
def from_pymc(model: Any = None) -> PyMCModel:
    """A PyMC model, with its data, as a density that isopt's functions take.

    With T the map onto the variables' supports, log_density(z) = log p(T(z), data) + log |det T′(z)|, so
    log Z is the log evidence. PyTensor translates the model to JAX, in which it runs in JAX's precision.
    The data are read now: after `pm.set_data`, call this again. It refuses discrete free variables and
    minibatches, and warns of priors that are flat or cut by a transform, under which log Z is no evidence.

    Args:
        model: A `pymc.Model`. By default that of the enclosing `with` block.

    Examples:
        >>> import pytest; pm = pytest.importorskip("pymc")
        >>> import isopt
        >>> with pm.Model() as coin:
        ...     _ = pm.Binomial("heads", 9, pm.Uniform("p"), observed=3)
        >>> model = isopt.interop.from_pymc(coin)
        >>> float(model.constrain(model.init)["p"]), round(float(model.log_density(model.init)), 2)
        (0.5, -3.19)

    References:
        Abril-Pla and others (2023), PyMC: a modern, and comprehensive probabilistic programming framework
        in Python.
    """
    pymc = require("pymc", "pymc")
    model = pymc.modelcontext(model)
    if not isinstance(model, pymc.Model):
        raise TypeError(f"model must be a pymc.Model, but got {model!r:.60}.")
    _check_variables(model)
    circular = pymc.logprob.transforms.CircularTransform
    with without_compiler():
        graphs = _Graphs(
            names=tuple(var.name for var in model.free_RVs),
            angles=frozenset(
                v.name for v in model.free_RVs if isinstance(model.rvs_to_transforms[v], circular)
            ),
            incomplete=_incomplete_vectors(model),
            log_terms=_log_terms(model),
            own_values=_own_values(model),
            transformed_values=_transformed_values(model),
            sites=sites_of(model),
        )
        shapes = model.eval_rv_shapes()
    for array in graphs.log_terms.data:
        warn_if_rounded(array, "the model's data")

    def zeros(name: str) -> np.ndarray:
        return np.zeros(shapes[name], real_dtype())

    return PyMCModel(
        log_density=jax.tree_util.Partial(graphs.log_density),
        constrain=jax.tree_util.Partial(graphs.constrain),
        init={var.name: jnp.asarray(zeros(model.rvs_to_values[var].name)) for var in model.free_RVs},
        _graphs=graphs,
        _values=Layout.of({name: zeros(name) for name in graphs.names}),
    )
