"""A NumPyro model in coordinates that centre each effect as far as its data warrant.

At a site x = μ + σ t, whose μ or σ depends on other latents, the data act like one observation a with
precision p. With r = pσ², the coordinate u is t, standardised given that observation:

    t = (a − μ)/σ · r/(1 + r) + u/√(1 + r)

So u is non-centred where r is small, as down a funnel's neck, and centred where r is large.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core import jaxprs
from isopt._core.checks import require
from isopt._core.pytrees import pytree, real_dtype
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


def _standardised(prior: _Prior, observation: Observation, u: Array) -> tuple[Array, Array]:
    """t, and dt/du. It is never taken from x − μ, which cancels in the neck."""
    shrinkage = 1 / (1 + observation.precision * prior.scale**2)
    pull = (observation.value - prior.loc) * observation.precision * prior.scale
    return pull * shrinkage + u * jnp.sqrt(shrinkage), jnp.sqrt(shrinkage)


def dependent_sites(conditioned: "_Conditioned", point: Values) -> list[str]:
    """The sites of location and scale whose parameters depend on other latents."""

    def parameters(point: Values) -> dict[str, Array]:
        trace = conditioned.run(lambda site, _: sites.entry_for(site, point))
        priors = {name: _prior_of(trace[name]) for name in point}
        return {name: jnp.sum(prior.loc) + jnp.sum(prior.scale) for name, prior in priors.items() if prior}

    graph, shapes = jax.make_jaxpr(parameters, return_shape=True)(point)
    return [
        name for name, reads in zip(sorted(shapes), jaxprs.reads_inputs(graph.jaxpr), strict=True) if reads
    ]


@pytree
class Recentred:
    """The model as `fitting.centring` needs it. Its functions take the pseudo-observations by site."""

    conditioned: "_Conditioned"

    def _run(self, point: Values, observations: dict[str, Observation], nudges: Values | None) -> Trace:
        def locate(site: Site, _: object) -> Array:
            u = sites.entry_for(site, point)
            if (name := site["name"]) not in observations:
                return u
            prior = _prior_of(site)
            assert prior is not None
            observation = Observation(*(sites.entry_for(site, {name: part}) for part in observations[name]))
            x = prior.loc + prior.scale * _standardised(prior, observation, u)[0]
            return x if nudges is None else x + sites.entry_for(site, nudges)

        return self.conditioned.run(locate)

    def effects(
        self, point: Values, observations: dict[str, Observation], nudges: Values | None = None
    ) -> tuple[Array, dict[str, Effect]]:
        trace = self._run(point, observations, nudges)
        total = sites.log_joint({name: site for name, site in trace.items() if name not in observations})
        latents, effects = sites.latents(trace), {}
        for name, observation in observations.items():
            prior = _prior_of(trace[name])
            assert prior is not None
            t, slope = _standardised(prior, observation, point[name])
            total += (prior.standard_log_density(t) + jnp.log(slope)).sum()
            effects[name] = Effect(latents[name].coordinates, jnp.broadcast_to(prior.scale, t.shape))
        return total, effects

    def constrain(self, point: Values, observations: dict[str, Observation]) -> Values:
        return sites.site_values(self._run(point, observations, None))


def recentred(conditioned: "_Conditioned", point: Values) -> tuple[Recentred, dict[str, Observation]] | None:
    """The model and observations of no precision, which make it non-centred. None if it has no such site."""
    zeros = {
        name: np.zeros(np.shape(point[name]), real_dtype()) for name in dependent_sites(conditioned, point)
    }
    observations = {name: Observation(zero, zero) for name, zero in zeros.items()}
    return (Recentred(conditioned), observations) if observations else None
