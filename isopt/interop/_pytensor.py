"""PyTensor graphs as JAX functions, with JAX's configuration left as it is."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.checks import require
from isopt._core.pytrees import PyTree, real_dtype


@functools.cache
def _translator() -> Callable[..., Any]:
    """Importing it sets JAX's precision for the whole process, which is undone here."""
    setting = jax.enable_x64.get_global()
    try:
        return require("pytensor.link.jax.dispatch", "pymc").jax_funcify
    finally:
        jax.config.update("jax_enable_x64", setting)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Without the warnings of a graph that asks for 64 bits at each step, or that asserts its shapes."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Explicitly requested dtype|Skipping .* Op")
        warnings.filterwarnings("ignore", "overflow encountered in cast")
        yield


def without_compiler() -> contextlib.AbstractContextManager[None]:
    """PyTensor would start a C compiler for each constant that it folds."""
    return require("pytensor", "pymc").config.change_flags(cxx="")


def frozen(outputs: list[Any]) -> list[Any]:
    """With the present values of the data, so that all shapes are known."""
    pytensor = require("pytensor", "pymc")
    inputs = pytensor.graph.graph_inputs(outputs)
    shared = [var for var in inputs if isinstance(var, pytensor.compile.SharedVariable)]
    if any(isinstance(var.type, pytensor.tensor.random.type.RandomType) for var in shared):
        raise ValueError(
            "The model draws random numbers, as a Minibatch or a Simulator does, so it has no one density."
        )
    constants = {var: pytensor.tensor.constant(var.get_value()) for var in shared}
    return pytensor.graph.clone_replace(outputs, constants)


def _drop_zero_sum_checks(graph: Any) -> None:
    """PyMC tests a zero sum to 1e-9, which float32 cannot meet. A free variable has it by construction."""
    graph_inputs = require("pytensor", "pymc").graph.graph_inputs
    for node in graph.toposort():
        is_check = "zerosum" in getattr(node.op, "msg", "")
        if is_check and set(graph_inputs(node.inputs[1:])) & set(graph.inputs):
            graph.replace(node.outputs[0], node.inputs[0])


def _stabilise_softplus(graph: Any) -> None:
    """PyTensor's has a NaN gradient where exp overflows, which in float32 is from 89 on."""
    tensor = require("pytensor.tensor", "pymc")
    for node in graph.toposort():
        if node.op == tensor.softplus:
            (x,) = node.inputs
            stable = tensor.switch(x > 0, x, 0) + tensor.log1p(tensor.exp(tensor.switch(x > 0, -x, x)))
            graph.replace(node.outputs[0], stable.astype(node.outputs[0].dtype))


class Translated:
    """From arrays for `inputs`, the values of a tree of `outputs`, in the precision of each call."""

    def __init__(self, inputs: Sequence[Any], outputs: PyTree) -> None:
        pytensor = require("pytensor", "pymc")
        self._translate = _translator()  # before the rewrites, which would import it themselves
        leaves, self._treedef = jax.tree.flatten(outputs)
        self._graph = pytensor.graph.FunctionGraph(list(inputs), frozen(leaves), clone=True)
        constants = (var for var in self._graph.variables if isinstance(var, pytensor.graph.Constant))
        self.data = [constant.data for constant in constants]
        _drop_zero_sum_checks(self._graph)
        # A parameter out of its range makes the density zero, as in PyMC's own samplers.
        mode = pytensor.compile.mode.JAX.including("local_check_parameter_to_ninf_switch")
        with without_compiler():
            mode.excluding("fusion").optimizer.rewrite(self._graph)  # XLA fuses for itself
        _stabilise_softplus(self._graph)
        self._functions: dict[np.dtype, Callable[..., Any]] = {}
        self._function()

    def _function(self) -> Callable[..., Any]:
        if real_dtype() not in self._functions:
            try:
                with _quietly(), jax.core.eval_context():
                    self._functions[real_dtype()] = self._translate(self._graph)
            except NotImplementedError as error:
                raise ValueError(f"PyTensor cannot translate this model to JAX. {error}") from error
        return self._functions[real_dtype()]

    def __call__(self, inputs: Sequence[Array]) -> PyTree:
        function = self._function()
        with _quietly(), jax.numpy_rank_promotion("allow"):
            return jax.tree.unflatten(self._treedef, map(jnp.asarray, function(*inputs)))
