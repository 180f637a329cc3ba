"""Which of a model's priors stand at the top of its hierarchy, as its graph shows."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from scipy import stats

from isopt._core.afresh import run_afresh
from isopt._core.tracing import make_jaxpr
from isopt._reuse.evaluate import rounded
from isopt._reuse.model import Model

_PRODUCTS = {"mul", "dot_general"}
_MAKES_POSITIVE = {"exp", "log1p", "logistic", "sqrt", "custom_jvp_call"}  # the last for softplus
_REARRANGES = {
    *("broadcast_in_dim", "concatenate", "convert_element_type", "copy", "cumsum", "dynamic_slice"),
    *("gather", "reshape", "rev", "select_n", "slice", "split", "squeeze", "transpose"),
}


class _Origin(NamedTuple):
    """Of an array in the graph."""

    sites: frozenset[str] = frozenset()  # the latent sites that it reads
    is_bare: bool = True  # whether it merely rearranges or shifts them
    is_scale: bool = False  # whether it reads them through a map onto positive numbers


def _is_times_zero(equation: JaxprEqn) -> bool:
    """As where a handler that can centre by degrees subtracts 0 · μ."""
    is_zero = (isinstance(var, Literal) and not np.any(var.val) for var in equation.invars)
    return equation.primitive.name == "mul" and any(is_zero)


def _combine(name: str, operands: list[_Origin]) -> _Origin:
    latent = [operand for operand in operands if operand.sites]
    if not latent:
        return _Origin()
    only_moves = name in _REARRANGES or (name in ("add", "sub") and len(latent) == 1)
    return _Origin(
        sites=frozenset().union(*(operand.sites for operand in latent)),
        is_bare=only_moves and all(operand.is_bare for operand in latent),
        is_scale=name in _MAKES_POSITIVE or any(operand.is_scale for operand in latent),
    )


def _follow(jaxpr: Jaxpr, inputs: list[_Origin], scaled: set[str]) -> list[_Origin]:
    """The origins of the outputs. A site that another site's scale multiplies is added to `scaled`."""
    known = dict(zip(map(id, jaxpr.invars), inputs, strict=True))
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        operands = [known.get(id(var), _Origin()) for var in equation.invars]
        if name in ("jit", "pjit"):
            outputs = _follow(equation.params["jaxpr"].jaxpr, operands, scaled)
        elif _is_times_zero(equation):
            outputs = [_Origin()]
        else:
            outputs = [_combine(name, operands)] * len(equation.outvars)
        if name in _PRODUCTS:
            for site, scale in (operands, operands[::-1]):
                if site.is_bare and scale.is_scale and not site.sites & scale.sites:
                    scaled |= site.sites
        known.update(zip(map(id, equation.outvars), outputs, strict=True))
    return [known.get(id(var), _Origin()) for var in jaxpr.outvars]


def _standard_normal_vectors(model: Model) -> set[str]:
    noise = np.random.default_rng(0).normal
    point: dict[str, Any] = {name: rounded(noise(size=np.shape(z))) for name, z in model.init.items()}
    priors = jax.device_get(run_afresh(lambda point: model._terms(point).priors, point))
    return {
        name
        for name, z in point.items()
        if z.size > 1 and np.isclose(priors[name], stats.norm.logpdf(z).sum(), rtol=1e-4)
    }


def top_level_sites(model: Model) -> tuple[str, ...]:
    """The latent sites whose priors read no other site.

    The z of a non-centred θ = μ + τ z reads none either, but its prior is that of θ, a level below.
    """
    names = sorted(model.init)
    closed, _ = make_jaxpr(lambda point: model._terms(point).priors, model.init)
    scaled: set[str] = set()
    origins = _follow(closed.jaxpr, [_Origin(frozenset([name])) for name in names], scaled)
    roots = {name for name, origin in zip(names, origins, strict=True) if origin.sites <= {name}}
    offsets = scaled & _standard_normal_vectors(model) if scaled & roots else set()
    return tuple(sorted(roots - offsets or roots))
