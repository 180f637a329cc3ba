"""A NumPyro model in the coordinates of `_effects`."""

import dataclasses
import itertools
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import stats

from isopt._core import jaxprs
from isopt._core.affine_uses import AffineUse, affine_uses
from isopt._core.checks import require
from isopt._core.pytrees import pytree, static
from isopt.fitting._density.centring import Effect, Observation
from isopt.interop import _numpyro_sites as sites
from isopt.interop._effects import Prior, blank_observations, effect_of, locate_effect
from isopt.interop._numpyro_sites import Site, Trace, Values

if TYPE_CHECKING:
    from isopt.interop._numpyro import _Conditioned


def _prior_of(site: Site) -> Prior | None:
    """None for a site of another family, and for one that is masked or scaled."""
    dist = require("numpyro.distributions", "numpyro")
    wrappers = dist.ExpandedDistribution, dist.Independent
    law = next(layer for layer in sites.layers(site["fn"]) if type(layer) not in wrappers)
    families: dict[type, Callable[..., Array]] = {
        dist.Normal: stats.norm.logpdf,
        dist.LogNormal: stats.norm.logpdf,
        dist.StudentT: stats.t.logpdf,
        dist.Cauchy: stats.cauchy.logpdf,
        dist.Laplace: stats.laplace.logpdf,
        dist.Logistic: stats.logistic.logpdf,
    }
    if site["scale"] is not None or type(law) not in families:
        return None
    degrees = [law.df] if type(law) is dist.StudentT else []
    standard = jax.jit(families[type(law)])
    loc, scale = jnp.asarray(law.loc), jnp.asarray(law.scale)
    # A negative scale makes the density NaN, as in NumPyro.
    return Prior(loc, scale, lambda t: jnp.where(scale < 0, jnp.nan, standard(t, *degrees)))


def _sorted_sites(conditioned: "_Conditioned", point: Values) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The sites of location and scale: those whose parameters depend on other latents, and the rest."""

    def parameters(point: Values) -> dict[str, Array]:
        trace = conditioned.run(lambda site, _: sites.entry_for(site, point))
        priors = {name: _prior_of(trace[name]) for name in point}
        return {name: jnp.sum(prior.loc) + jnp.sum(prior.scale) for name, prior in priors.items() if prior}

    graph, shapes = jax.make_jaxpr(parameters, return_shape=True)(point)
    dependent = tuple(itertools.compress(sorted(shapes), jaxprs.reads_inputs(graph.jaxpr)))
    return dependent, tuple(name for name in sorted(shapes) if name not in dependent)


def _without(trace: Trace, names: Collection[str]) -> Trace:
    return {name: site for name, site in trace.items() if name not in names}


@pytree
class Recentred:
    """The model as `fitting.centring` needs it. Its functions take the pseudo-observations by site."""

    conditioned: "_Conditioned"
    centred: tuple[str, ...] = static()  # sites x
    non_centred: tuple[str, ...] = static()  # sites t

    def uses(self, point: Values) -> dict[str, AffineUse]:
        """How each effect follows from its site."""

        def without_own_priors(point: Values) -> Array:
            trace = self.conditioned.run(lambda site, _: sites.entry_for(site, point))
            return sites.log_joint(_without(trace, self.non_centred))

        uses = dict.fromkeys(self.centred, AffineUse())
        if self.non_centred:
            uses |= affine_uses(without_own_priors, point, self.non_centred, unknown=self.centred)
        return uses

    def _run(
        self,
        point: Values,
        uses: dict[str, AffineUse],
        observations: dict[str, Observation],
        nudges: Values | None,
    ) -> Trace:
        def locate(site: Site, _: object) -> Array | tuple[Array, Array]:
            u = sites.entry_for(site, point)
            if (name := site["name"]) not in uses:
                return u
            prior = _prior_of(site)
            assert prior is not None
            observation = Observation(*(sites.entry_for(site, {name: part}) for part in observations[name]))
            nudge = None if nudges is None else sites.entry_for(site, nudges)
            return locate_effect(prior, uses[name], observation, u, nudge)

        return self.conditioned.run(locate)

    def effects(
        self, point: Values, observations: dict[str, Observation], nudges: Values | None = None
    ) -> tuple[Array, dict[str, Effect]]:
        uses = self.uses(point)
        trace = self._run(point, uses, observations, nudges)
        total = sites.log_joint(_without(trace, uses))
        latents, effects = sites.latents(trace), {}
        for name, use in uses.items():
            prior = _prior_of(trace[name])
            assert prior is not None
            total += jnp.sum(latents[name].log_prior)
            effects[name] = effect_of(prior, use, latents[name].coordinates)
        return total, effects

    def constrain(self, point: Values, observations: dict[str, Observation]) -> Values:
        return sites.site_values(self._run(point, self.uses(point), observations, None))


def recentred(conditioned: "_Conditioned", point: Values) -> tuple[Recentred, dict[str, Observation]] | None:
    """The model and observations of no precision, which make it non-centred. None if it has no effect."""
    model = Recentred(conditioned, *_sorted_sites(conditioned, point))
    names = jax.eval_shape(model.uses, point).keys()
    model = dataclasses.replace(model, non_centred=tuple(name for name in model.non_centred if name in names))
    return (model, blank_observations(point, names)) if names else None
