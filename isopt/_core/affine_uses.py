"""Find the inputs z that a function reads only as μ + σ z, as in a hand-written non-centred model."""

import collections
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend.core import Var
from jax.typing import ArrayLike

# They move numbers about, so a product with one number can be taken before them.
_REARRANGEMENTS = {"gather", "broadcast_in_dim", "reshape", "squeeze", "transpose"}


class AffineUse(NamedTuple):
    shift: ArrayLike = 0.0
    factor: ArrayLike = 1.0


def _needed_for(jaxpr: Any, outputs: Iterable[Any]) -> list[Any]:
    """The equations that these outputs need, in order."""
    needed, equations = set(map(id, outputs)), []
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            equations.append(equation)
    return equations[::-1]


class _Graph:
    """Who reads each variable of a function of a dict, and which entries it depends on."""

    def __init__(self, jaxpr: Any, names: Iterable[str]) -> None:
        self.inputs = dict(zip(names, jaxpr.invars, strict=True))
        self.readers = collections.defaultdict(list)
        self.sources = collections.defaultdict(set, {id(var): {name} for name, var in self.inputs.items()})
        for equation in _needed_for(jaxpr, jaxpr.outvars):
            for var in equation.invars:
                self.readers[id(var)].append(equation)
                for output in equation.outvars:
                    self.sources[id(output)] |= self.sources[id(var)]

    def only_reader(self, var: Var, operations: Collection[str]) -> Any:
        readers = self.readers[id(var)]
        return readers[0] if len(readers) == 1 and readers[0].primitive.name in operations else None

    def partner(self, var: Var, operation: str) -> tuple[Any, Any]:
        """The other operand and the outcome, if this operation alone reads it, and keeps its shape."""
        reader = self.only_reader(var, {operation})
        if reader is None or reader.outvars[0].aval.shape != var.aval.shape:  # type: ignore[attr-defined]
            return None, None
        return next(other for other in reader.invars if other is not var), reader.outvars[0]

    def use_of(self, name: str) -> AffineUse:
        """The variables of μ and σ, or None for each that is not found."""
        var = self.inputs[name]
        while reader := self.only_reader(var, _REARRANGEMENTS):
            var = reader.outvars[0]
        factor, product = self.partner(var, "mul")
        if factor is None or not self.sources[id(factor)]:
            return AffineUse(None, None)  # type: ignore[arg-type]
        if var is not self.inputs[name]:
            is_one_number = factor.aval.size == 1 and factor.aval.ndim <= self.inputs[name].aval.ndim
            return AffineUse(None, factor if is_one_number else None)  # type: ignore[arg-type]
        return AffineUse(self.partner(product, "add")[0], factor)


def affine_uses(
    fn: Callable[[dict[str, Array]], Array],
    point: dict[str, Array],
    names: Collection[str],
    unknown: Collection[str],
) -> dict[str, AffineUse]:
    """μ and σ at this point, for those of the `names` whose σ depends on other entries.

    Neither depends on an `unknown` entry, nor on one that is returned. So to replace each z by a function of
    z, μ and σ is a triangular map. Where no such μ is found, it is 0.
    """
    closed = jax.make_jaxpr(fn)(point)
    graph = _Graph(closed.jaxpr, sorted(point))
    found = {name: use for name in names if (use := graph.use_of(name)).factor is not None}

    def is_known(var: Any) -> bool:
        return var is not None and graph.sources[id(var)].isdisjoint([*found, *unknown])

    found = {
        name: use if is_known(use.shift) else use._replace(shift=None)  # type: ignore[arg-type]
        for name, use in found.items()
        if is_known(use.factor)
    }
    outputs, structure = jax.tree.flatten(found)
    jaxpr = closed.jaxpr.replace(eqns=_needed_for(closed.jaxpr, outputs), outvars=outputs)
    found = jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, closed.consts, *jax.tree.leaves(point)))
    return {name: use._replace(shift=0.0) if use.shift is None else use for name, use in found.items()}
