"""A NumPyro model in coordinates that centre each effect as far as its data warrant.

At a site x = μ + σ t, whose μ or σ depends on other latents, the data act like one observation a with
precision p. With r = pσ², the coordinate u is t, standardised given that observation:

    t = (a − μ)/σ · r/(1 + r) + u/√(1 + r)

So u is non-centred where r is small, as down a funnel's neck, and centred where r is large.
The same holds for a site t of fixed law, from which the model itself computes x.
"""

import dataclasses
import itertools
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core import jaxprs
from isopt._core.affine_uses import AffineUse, affine_uses
from isopt._core.checks import require
from isopt._core.pytrees import pytree, real_dtype, safe_divide, static
from isopt.fitting._density.centring import Effect, Observation
from isopt.interop import _numpyro_sites as sites
from isopt.interop._numpyro_sites import Site, Trace, Values

if TYPE_CHECKING:
    from isopt.interop._numpyro import _Conditioned


class _Prior(NamedTuple):
    """A law of location and scale on the site's unconstrained coordinates."""

    loc: Array
    scale: Array
    standard_log_density: Callable[[Array], Array]


def _prior_of(site: Site) -> _Prior | None:
    """None for a site of another family, and for one that is masked or scaled."""
    dist = require("numpyro.distributions", "numpyro")
    wrappers = dist.ExpandedDistribution, dist.Independent
    law = next(layer for layer in sites.layers(site["fn"]) if type(layer) not in wrappers)
    if site["scale"] is not None:
        return None
    if type(law) in (dist.Normal, dist.LogNormal):
        standard = dist.Normal(validate_args=False)
    elif type(law) in (dist.Cauchy, dist.Laplace, dist.Logistic):
        standard = type(law)(validate_args=False)
    elif type(law) is dist.StudentT:
        standard = dist.StudentT(law.df, validate_args=False)
    else:
        return None
    return _Prior(jnp.asarray(law.loc), jnp.asarray(law.scale), standard.log_prob)


def _standardised(prior: _Prior, use: AffineUse, observation: Observation, u: Array) -> tuple[Array, Array]:
    """t, and dt/du. It is never taken from x − μ, which cancels in the neck."""
    loc, scale = use.shift + use.factor * prior.loc, use.factor * prior.scale
    shrinkage = 1 / (1 + observation.precision * scale**2)
    pull = (observation.value - loc) * observation.precision * scale
    return pull * shrinkage + u * jnp.sqrt(shrinkage), jnp.sqrt(shrinkage)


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
        def locate(site: Site, _: object) -> Array:
            u = sites.entry_for(site, point)
            if (name := site["name"]) not in uses:
                return u
            prior = _prior_of(site)
            assert prior is not None
            observation = Observation(*(sites.entry_for(site, {name: part}) for part in observations[name]))
            value = prior.loc + prior.scale * _standardised(prior, uses[name], observation, u)[0]
            if nudges is None:
                return value
            return value + safe_divide(sites.entry_for(site, nudges), jnp.asarray(uses[name].factor))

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
            t, slope = _standardised(prior, use, observations[name], point[name])
            total += (prior.standard_log_density(t) + jnp.log(slope)).sum()
            scale = jnp.broadcast_to(jnp.abs(use.factor * prior.scale), t.shape)
            effects[name] = Effect(latents[name].coordinates * use.factor + use.shift, scale)
        return total, effects

    def constrain(self, point: Values, observations: dict[str, Observation]) -> Values:
        return sites.site_values(self._run(point, self.uses(point), observations, None))


def recentred(conditioned: "_Conditioned", point: Values) -> tuple[Recentred, dict[str, Observation]] | None:
    """The model and observations of no precision, which make it non-centred. None if it has no effect."""
    model = Recentred(conditioned, *_sorted_sites(conditioned, point))
    names = jax.eval_shape(model.uses, point).keys()
    model = dataclasses.replace(model, non_centred=tuple(name for name in model.non_centred if name in names))
    zeros = {name: np.zeros(np.shape(point[name]), real_dtype()) for name in names}
    return (model, {name: Observation(zero, zero) for name, zero in zeros.items()}) if names else None
