"""What one abstract run shows of a NumPyro model. Nothing is computed."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.checks import require
from isopt._core.control import is_concrete
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree
from isopt._core.split import Split
from isopt.interop import _numpyro_sites as sites
from isopt.interop._numpyro_sites import Site, Trace

if TYPE_CHECKING:
    from numpyro.distributions.transforms import Transform


class Survey(NamedTuple):
    point: Layout  # of the latent sites, unconstrained
    values: Layout  # of the same, in the model's own values
    angles: frozenset[str]
    improper: list[str]
    faults: list[str]  # in words: sites that leave the model no density anywhere


def _is_flat(site: Site) -> bool:
    flat = require("numpyro.distributions", "numpyro").ImproperUniform
    return any(isinstance(layer, flat) for layer in sites.layers(site["fn"]))


def _is_angle(site: Site, trace: Trace) -> bool:
    """Whether `CircularReparam` made this site: it is flat, and a factor gives it a periodic density."""
    stem = site["name"].removesuffix("_unwrapped")
    return stem != site["name"] and _is_flat(site) and {stem, f"{stem}_factor"} <= trace.keys()


def _is_improper(site: Site, trace: Trace) -> bool:
    """Whether a prior is flat or masked, beyond what `CircularReparam` and `obs_mask` do."""
    masked = require("numpyro.distributions", "numpyro").MaskedDistribution
    num_masks = sum(
        isinstance(layer, masked) and layer._mask is not True for layer in sites.layers(site["fn"])
    )
    is_imputed = sites.observed_half(site, trace) is not None
    return num_masks > is_imputed or (_is_flat(site) and not _is_angle(site, trace))


def _fault(site: Site, on_host: Callable[[PyTree], PyTree]) -> str | None:
    """What is wrong with a site whatever the point, as far as its constants show."""
    if site["type"] != "sample" or sites.masks(site):
        return None
    support = on_host(site["fn"].support)
    if sites.is_latent(site):
        lower = getattr(support, "lower_bound", -np.inf)
        upper = getattr(support, "upper_bound", np.inf)
        if is_concrete((lower, upper)) and np.any(np.greater_equal(lower, upper)):
            return (
                f"The support of {site['name']!r} is empty: {support!s:.80}. To fix a value, use a constant."
            )
        return None
    value = on_host(site["value"])
    if not is_concrete(value):
        return None
    if np.isnan(value).any():
        return f"The data of {site['name']!r} hold NaN. Drop the missing values, or mark them with obs_mask."
    is_checked = is_concrete(support) and all(layer._validate_args for layer in sites.layers(site["fn"]))
    if is_checked and is_concrete(is_inside := support(np.asarray(value))) and not np.all(is_inside):
        return f"Some data of {site['name']!r} lie outside the support of its distribution, {support!s:.80}."
    return None


def _reads_first_input(jaxpr: jax.extend.core.Jaxpr) -> list[bool]:
    """For each output, whether it is computed from the first input."""
    reached = {id(jaxpr.invars[0])}
    for equation in jaxpr.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return [id(output) in reached for output in jaxpr.outvars]


def _refuse_randomness(is_random: dict[str, PyTree]) -> None:
    if not any(jax.tree.leaves((is_random["density"], is_random["values"]))):
        return
    if params := [name for name, leaves in is_random["params"].items() if any(jax.tree.leaves(leaves))]:
        raise ValueError(
            f"numpyro.param gives {params} a random initial value, so the model has no one density. Fix the "
            "values with numpyro.handlers.substitute(model, params), or give them priors with numpyro.sample."
        )
    raise ValueError("The model draws with numpyro.prng_key, so it has no one density. Use numpyro.sample.")


def _origin(site: Site, transform: "Transform") -> Array:
    return jnp.zeros(transform.inverse_shape(sites.shape_of(site)))


def survey(model: Callable[..., object], data: Split) -> Survey:
    """Find the latent sites of `model(*args, **kwargs)`, with the arrays in `data` traced."""
    found = []

    def outputs(key: Array, traced: Split) -> dict[str, PyTree]:
        originals = dict(zip(map(id, jax.tree.leaves(traced)), jax.tree.leaves(data), strict=True))

        def on_host(tree: PyTree) -> PyTree:
            return jax.tree.map(lambda leaf: originals.get(id(leaf), leaf), tree)

        args, kwargs = traced.whole
        trace = sites.run(functools.partial(model, *args, **kwargs), _origin, frozenset(), key)
        latents = sites.latents(trace)
        found.append(
            Survey(
                point=Layout.of({name: latent.coordinates for name, latent in latents.items()}),
                values=Layout.of({name: trace[name]["value"] for name in latents}),
                angles=frozenset(name for name in latents if _is_angle(trace[name], trace)),
                improper=[name for name in latents if _is_improper(trace[name], trace)],
                faults=[fault for site in trace.values() if (fault := _fault(site, on_host))],
            )
        )
        params = {name: site["value"] for name, site in trace.items() if site["type"] == "param"}
        # A param may hold any object.
        params = {name: Split.of(value).arrays for name, value in params.items()}
        return {"density": sites.log_joint(trace), "values": sites.site_values(trace), "params": params}

    closed, shapes = jax.make_jaxpr(outputs, return_shape=True)(jax.eval_shape(sites.fixed_key), data)
    _refuse_randomness(jax.tree.unflatten(jax.tree.structure(shapes), _reads_first_input(closed.jaxpr)))
    return found[0]
