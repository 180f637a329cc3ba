"""A PyMC model in the coordinates of `_effects`."""

import dataclasses
import functools
import graphlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import stats

from isopt._core.affine_uses import AffineUse, affine_uses
from isopt._core.checks import require
from isopt._core.pytrees import pytree, real_dtype, static
from isopt._reuse.model import Values
from isopt.fitting._density.centring import Effect, Observation
from isopt.interop._effects import Prior, blank_observations, effect_of, locate_effect
from isopt.interop._pytensor import Translated, frozen

if TYPE_CHECKING:
    from isopt.interop._pymc import _Graphs


@dataclasses.dataclass(frozen=True, eq=False)
class Site:
    """A free variable whose unconstrained value has a law of location and scale."""

    name: str
    standard_log_density: Callable[..., Array]
    inputs: list[Any]  # the value variables of the whole model
    parameters: list[Any]  # graphs of any degrees of freedom, then of the location and the scale

    @functools.cached_property
    def _translated(self) -> Translated:
        """Not before it is needed, since most sites are no effects."""
        return Translated(self.inputs, self.parameters)

    def prior(self, inputs: Sequence[Array]) -> Prior:
        *degrees, loc, scale = (part.astype(real_dtype()) for part in self._translated(inputs))
        # A parameter out of its range makes the density zero, as in PyMC.
        is_valid = functools.reduce(jnp.logical_and, (part > 0 for part in (*degrees, scale)))
        standard = jax.jit(self.standard_log_density)
        return Prior(loc, scale, lambda t: jnp.where(is_valid, standard(t, *degrees), -jnp.inf))


def _standard_log_density(model: Any, variable: Any) -> Callable[..., Array] | None:
    """None for a variable of another family, and for one with a transform of its own."""
    pymc = require("pymc", "pymc")
    untransformed = type(None)
    families: dict[tuple[type, type], Callable[..., Array]] = {
        (pymc.Normal.rv_type, untransformed): stats.norm.logpdf,
        (pymc.LogNormal.rv_type, pymc.logprob.transforms.LogTransform): stats.norm.logpdf,
        (pymc.StudentT.rv_type, untransformed): stats.t.logpdf,
        (pymc.Cauchy.rv_type, untransformed): stats.cauchy.logpdf,
        (pymc.Laplace.rv_type, untransformed): stats.laplace.logpdf,
        (pymc.Logistic.rv_type, untransformed): stats.logistic.logpdf,
    }
    return families.get((type(variable.owner.op), type(model.rvs_to_transforms[variable])))


def _inputs_of(graphs: list[Any], inputs: list[Any]) -> set[Any]:
    return set(require("pytensor", "pymc").graph.graph_inputs(graphs)).intersection(inputs)


def sites_of(model: Any) -> tuple[Site, ...]:
    """The sites, with the present data. Each comes after those that its parameters read."""
    inputs, sites = model.value_vars, {}
    for variable in model.free_RVs:
        if standard := _standard_log_density(model, variable):
            parameters = model.replace_rvs_by_values(variable.owner.op.dist_params(variable.owner))
            sites[model.rvs_to_values[variable]] = Site(variable.name, standard, inputs, frozen(parameters))
    parents = {value: _inputs_of(site.parameters, list(sites)) for value, site in sites.items()}
    return tuple(sites[value] for value in graphlib.TopologicalSorter(parents).static_order())


@pytree
class Recentred:
    """The model as `fitting.centring` needs it. Its functions take the pseudo-observations by site."""

    graphs: "_Graphs" = static()
    centred: tuple[str, ...] = static()  # sites x
    non_centred: tuple[str, ...] = static()  # sites t

    def uses(self, point: Values) -> dict[str, AffineUse]:
        """How each effect follows from its site."""
        uses = dict.fromkeys(self.centred, AffineUse())
        if self.non_centred:
            without_own_priors = functools.partial(self.graphs.log_density, without_priors=self.non_centred)
            uses |= affine_uses(without_own_priors, point, self.non_centred, unknown=self.centred)
        return uses

    def _run(
        self, point: Values, observations: dict[str, Observation], nudges: Values | None
    ) -> tuple[Values, Array, dict[str, Effect]]:
        """The point in the model's coordinates, the log prior of the effects, and the effects."""
        uses = self.uses(point)
        values, total, effects = dict(point), jnp.zeros(()), {}
        for site in self.graphs.sites:
            if (name := site.name) in uses:
                prior = site.prior(self.graphs.inputs(values))
                nudge = None if nudges is None else nudges[name]
                values[name], log_prior = locate_effect(
                    prior, uses[name], observations[name], point[name], nudge
                )
                total += log_prior
                effects[name] = effect_of(prior, uses[name], values[name])
        return values, total, effects

    def effects(
        self, point: Values, observations: dict[str, Observation], nudges: Values | None = None
    ) -> tuple[Array, dict[str, Effect]]:
        values, total, effects = self._run(point, observations, nudges)
        return total + self.graphs.log_density(values, without_priors=effects), effects

    def constrain(self, point: Values, observations: dict[str, Observation]) -> Values:
        return self.graphs.constrain(self._run(point, observations, None)[0])


def recentred(graphs: "_Graphs", point: Values) -> tuple[Recentred, dict[str, Observation]] | None:
    """The model and observations of no precision, which make it non-centred. None if it has no effect."""
    centred = tuple(site.name for site in graphs.sites if _inputs_of(site.parameters[-2:], site.inputs))
    model = Recentred(graphs, centred, tuple(site.name for site in graphs.sites if site.name not in centred))
    names = jax.eval_shape(model.uses, point).keys()
    model = dataclasses.replace(model, non_centred=tuple(name for name in model.non_centred if name in names))
    return (model, blank_observations(point, names)) if names else None
