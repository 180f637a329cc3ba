"""Runs of a NumPyro model, with each latent site mapped from unconstrained coordinates.

NumPyro's `potential_energy` adds a Jacobian as one more site, which `scale` and `mask` then alter.
That changes the posterior with the coordinates. Here the Jacobians bypass the model's handlers.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm
from jax.typing import ArrayLike

from isopt._core.checks import require
from isopt._reuse.model import Terms

if TYPE_CHECKING:
    from numpyro.distributions import Distribution
    from numpyro.distributions.transforms import Transform

Site: TypeAlias = dict[str, Any]  # NumPyro's message
Trace: TypeAlias = dict[str, Site]
Values: TypeAlias = dict[str, Array]
# Gives a latent site's unconstrained coordinates z, from the site and its map T onto the support.
# It may also give a log prior, to stand for the site's own.
Locate: TypeAlias = Callable[[Site, "Transform"], Array | tuple[Array, Array]]


class Latent(NamedTuple):
    """What a run notes of a latent site.

    `obs_mask` makes a latent entry even for a value that was observed. Nothing reads such a
    placeholder, so it gets a standard normal density, which changes neither Z nor the posterior.
    """

    coordinates: Array
    is_placeholder: Array
    log_correction: Array  # log |det T′(z)|, and the placeholders' density
    log_prior: ArrayLike = 0.0  # from `Locate`


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def layers(distribution: "Distribution") -> Iterator["Distribution"]:
    """A distribution, and those that it wraps, from the outside in."""
    while distribution is not None:
        yield distribution
        distribution = getattr(distribution, "base_dist", None)


def masks(site: Site) -> list[Array | bool]:
    """The masks on whole entries of a site, as `handlers.mask` and `obs_mask` make."""
    distributions = require("numpyro.distributions", "numpyro")
    found = []
    for layer in layers(site["fn"]):
        if isinstance(layer, distributions.MaskedDistribution):
            found.append(layer._mask)
        elif not isinstance(layer, distributions.ExpandedDistribution):
            break
    return found


def observed_half(site: Site, trace: Trace) -> Site | None:
    """If `obs_mask` made this latent site: the other site that it made."""
    name = site["name"]
    other = trace.get(name.removesuffix("_unobserved") + "_observed")
    is_pair = name.endswith("_unobserved") and other is not None and masks(site) and masks(other)
    return other if is_pair else None


def _counts(site: Site) -> Array:
    """For each entry of a site, whether its density counts."""
    counts = jnp.ones(site["fn"].batch_shape, bool)
    for mask in masks(site):
        counts &= jnp.broadcast_to(mask, counts.shape)
    return counts


def _note(site: Site, observed: Site | None, z: Array, log_det: Array) -> Latent:
    if observed is None:
        return Latent(z, jnp.zeros(z.shape, bool), log_det.sum())
    is_placeholder = _counts(observed) & ~_counts(site)

    def spread_over(array: Array) -> Array:
        event_axes = range(is_placeholder.ndim, array.ndim)
        return jnp.broadcast_to(jnp.expand_dims(is_placeholder, tuple(event_axes)), array.shape)

    log_jacobian = jnp.where(spread_over(log_det), 0, log_det).sum()
    log_filler = jnp.where(spread_over(z), norm.logpdf(z), 0).sum()
    return Latent(z, spread_over(z), log_jacobian + log_filler)


def _refuse_unless_supported(site: Site, is_imputed: bool) -> None:
    name = site.get("name")
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise ValueError(f"The plate {name!r} subsamples, which makes the density random. Use all the data.")
    if not is_latent(site):
        return
    delta = require("numpyro.distributions", "numpyro").Delta
    if any(isinstance(layer, delta) for layer in layers(site["fn"])):
        raise ValueError(
            f"The latent site {name!r} is a Delta, which has no density. Use numpyro.deterministic."
        )
    if site["fn"].support.is_discrete and is_imputed:
        raise ValueError(
            f"obs_mask makes the discrete latent site {name!r}, and isopt fits continuous ones only. To "
            "leave the missing values out, observe the site inside numpyro.handlers.mask."
        )
    if site["fn"].support.is_discrete:
        raise ValueError(
            f"The latent site {name!r} is discrete, and isopt fits continuous ones only. Sum it out, "
            "for example with MixtureSameFamily, or give it a value with obs=."
        )


def _transform_onto_support(site: Site, is_angle: bool) -> "Transform":
    distributions = require("numpyro.distributions", "numpyro")
    support = site["fn"].support
    if is_angle:
        support = distributions.constraints.interval(-math.pi, math.pi)
    try:
        return distributions.biject_to(support)
    except NotImplementedError as error:
        raise ValueError(
            f"NumPyro has no map from real numbers onto {support}, the support of {site['name']!r}. "
            "Reparameterise the site; on a sphere, use ProjectedNormal with ProjectedNormalReparam."
        ) from error


def run(model: Callable[[], object], locate: Locate, angles: frozenset[str], key: Array) -> Trace:
    """The model's trace, with each latent site at T(z), and a `Latent` as its `args`.

    Args:
        model: The model, with its data.
        locate: Gives z.
        angles: Sites of `CircularReparam`. Their density has the period 2π, so one turn is their support.
        key: For `numpyro.prng_key`, with which neural networks set up parameters that priors then replace.
    """
    handlers = require("numpyro.handlers", "numpyro")
    seen: Trace = {}

    def substitute(site: Site) -> Array | None:
        observed = observed_half(site, seen) if is_latent(site) else None
        _refuse_unless_supported(site, is_imputed=observed is not None)
        if site["type"] == "sample":
            seen[site["name"]] = site
        if not is_latent(site):
            return None
        transform = _transform_onto_support(site, site["name"] in angles)
        located = locate(site, transform)
        z, log_prior = located if isinstance(located, tuple) else (located, 0.0)
        value = transform(z)
        note = _note(site, observed, z, jnp.asarray(transform.log_abs_det_jacobian(z, value)))
        # A site that has a value needs its `args` no more, and NumPyro carries them out of scan and cond.
        site["args"] = note._replace(log_prior=log_prior)
        return value

    seeded = handlers.seed(model, key, hide_types=["sample", "plate", "control_flow"])
    return handlers.trace(handlers.substitute(seeded, substitute_fn=substitute)).get_trace()


def shape_of(site: Site) -> tuple[int, ...]:
    return tuple(site["kwargs"]["sample_shape"]) + tuple(site["fn"].shape())


def entry_for(site: Site, values: Mapping[str, ArrayLike]) -> Array:
    """A site's entry. Inside `scan`, that of the current step."""
    if site["name"] not in values:
        raise ValueError(f"The point must hold every latent site, but {site['name']!r} is missing.")
    entry = jnp.asarray(values[site["name"]])
    step = site["infer"].get("_scan_current_index")
    return entry if step is None else entry[step]


def latents(trace: Trace) -> dict[str, Latent]:
    return {name: Latent(*site["args"]) for name, site in trace.items() if is_latent(site)}


def _log_prob(site: Site) -> Array:
    # NumPyro checks NumPy data with NumPy, which fails where the support is traced.
    log_prob = site["fn"].log_prob(jnp.asarray(site["value"]))
    return log_prob if site["scale"] is None else site["scale"] * log_prob


def log_joint(trace: Trace) -> Array:
    """log p(T(z), data) + log |det T′(z)|."""
    total = jnp.zeros(())
    for site in trace.values():
        if site["type"] == "sample":
            total += jnp.sum(_log_prob(site))
    return total + sum(latent.log_correction.sum() for latent in latents(trace).values())


def terms(trace: Trace) -> Terms:
    """`log_joint`, site by site."""
    unit = require("numpyro.distributions", "numpyro").Unit  # what `numpyro.factor` observes
    priors: Values = {}
    observed: Values = {}
    factors: Values = {}
    counts: Values = {}
    for name, site in trace.items():
        if is_latent(site):
            priors[name] = jnp.sum(_log_prob(site))
        elif site["type"] == "sample":
            log_prob = jnp.asarray(_log_prob(site))
            is_factor = any(isinstance(layer, unit) for layer in layers(site["fn"]))
            (factors if is_factor else observed)[name] = log_prob
            counts[name] = jnp.broadcast_to(_counts(site), log_prob.shape)
    corrections = [latent.log_correction.sum() for latent in latents(trace).values()]
    return Terms(priors, observed, factors, counts, jnp.asarray(sum([*priors.values(), *corrections])))


def site_values(trace: Trace) -> Values:
    """The values of the latent and the deterministic sites."""
    return {
        name: site["value"]
        for name, site in trace.items()
        if is_latent(site) or site["type"] == "deterministic"
    }


def fixed_key() -> Array:
    return jax.random.key(0)
