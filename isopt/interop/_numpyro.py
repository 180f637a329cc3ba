"""NumPyro models as densities over unconstrained points."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.checks import as_real, require
from isopt._core.control import compiled
from isopt._core.layout import Layout
from isopt._core.pytrees import pytree, real_dtype, static
from isopt._core.split import Split

Sites = dict[str, Any]


@pytree
class _Bound:
    """One of NumPyro's utilities, applied to a model. The data are leaves, so new ones compile nothing."""

    data: Split
    model: Callable[..., Any] = static()
    utility: Callable[..., Any] = static()

    def __call__(self, point: Sites) -> Any:
        return self.utility(self.model, *self.data.whole, point)


def _log_density(*inputs: Any) -> Array:
    return -require("numpyro.infer.util", "numpyro").potential_energy(*inputs)


def _constrain(*inputs: Any) -> Sites:
    return require("numpyro.infer.util", "numpyro").constrain_fn(*inputs, return_deterministic=True)


def _unconstrain(*inputs: Any) -> Sites:
    return require("numpyro.infer.util", "numpyro").unconstrain_fn(*inputs)


@compiled("layout")
def _over_draws(fn: _Bound, draws: Sites, layout: Layout) -> Sites:
    mapped: Callable[[Sites], Sites] = fn
    for _ in layout.batch_shape(draws, "draws"):
        mapped = jax.vmap(mapped)
    return mapped(draws)


@pytree
class NumPyroModel:
    """What `from_numpyro` returns. A point is a dict of the latent sites, unconstrained.

    Attributes:
        log_density: The log joint density of one point, with all constants and Jacobians.
        constrain: From one point to the model's own values, deterministic sites included.
        init: A point of zeros.
    """

    log_density: _Bound
    constrain: _Bound
    init: Sites
    _latent: Layout = static()

    def unconstrain(self, draws: Mapping[str, Any]) -> Sites:
        """Points from the model's own values, such as `mcmc.get_samples()`, for `isopt.evidence`.

        Any leading axes are kept. Entries that are no latent sites are left out.
        """
        if not isinstance(draws, Mapping):
            raise TypeError(f"draws must be a dict of sites, as from mcmc.get_samples(), not {draws!r:.60}.")
        if missing := sorted(set(self.init) - set(draws)):
            raise ValueError(f"draws must hold every latent site, but {missing} are missing.")
        latent = {name: as_real(f"draws[{name!r}]", draws[name]) for name in self.init}
        return _over_draws(
            _Bound(self.constrain.data, self.constrain.model, _unconstrain), latent, self._latent
        )


def _is_improper(prior: Any) -> bool:
    """Whether it is flat, or masked, as are the entries that `obs_mask` marks as observed."""
    distributions = require("numpyro.distributions", "numpyro")
    while prior is not None:
        is_masked = isinstance(prior, distributions.MaskedDistribution) and prior._mask is not True
        if is_masked or isinstance(prior, distributions.ImproperUniform):
            return True
        prior = getattr(prior, "base_dist", None)
    return False


def _refuse_unless_supported(site: dict[str, Any]) -> None:
    name = site.get("name")
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise ValueError(f"The plate {name!r} subsamples, which makes the density random. Use all the data.")
    if site["type"] == "sample" and not site["is_observed"] and site["fn"].support.is_discrete:
        raise ValueError(
            f"The latent site {name!r} is discrete, and isopt fits continuous ones only. Sum it out, "
            "for example with MixtureSameFamily, or give it a value with obs=."
        )


def _inspect(model: Callable[..., Any], data: Split) -> tuple[Sites, Sites, list[str]]:
    """The latent sites' shapes, constrained and not, and which have improper priors. Nothing is computed."""
    numpyro = require("numpyro", "numpyro")
    improper = []

    def start(site: dict[str, Any]) -> Any:
        _refuse_unless_supported(site)
        return numpyro.infer.init_to_uniform(site)

    def run(data: Split) -> tuple[Sites, Sites]:
        args, kwargs = data.whole
        started = numpyro.handlers.substitute(numpyro.handlers.seed(model, 0), substitute_fn=start)
        values = {}
        for name, site in numpyro.handlers.trace(started).get_trace(*args, **kwargs).items():
            _refuse_unless_supported(site)
            if site["type"] == "sample" and not site["is_observed"]:
                values[name] = site["value"]
                improper.extend([name] * _is_improper(site["fn"]))
        return values, _unconstrain(model, args, kwargs, values)

    values, point = jax.eval_shape(run, data)
    return values, point, improper


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> NumPyroModel:
    """A NumPyro model, conditioned on its data, as a density that isopt's functions take.

    With T the map onto the sites' supports, log_density(z) = log p(T(z), data) + log |det T′(z)|,
    so log Z is the log evidence. It refuses discrete latent sites and subsampling, and warns of
    improper priors, under which log Z is no evidence.

    Args:
        model: A function that calls `numpyro.sample`.
        *args: The model's arguments. Arrays among them may be traced.
        **kwargs: Its keyword arguments.

    Examples:
        >>> import pytest; numpyro = pytest.importorskip("numpyro")
        >>> import jax, isopt, numpyro.distributions as dist
        >>> def model(heads):
        ...     numpyro.sample("heads", dist.Binomial(9, numpyro.sample("p", dist.Uniform())), obs=heads)
        >>> m = isopt.interop.from_numpyro(model, 3)
        >>> proposal = isopt.proposals.student_t(4, m.init)  # or init=m.init, to fit one
        >>> result = isopt.estimate(jax.random.key(0), m.log_density, m.constrain, proposal=proposal)
        >>> round(float(result.value["p"]), 2), round(float(result.log_z), 2)  # 4/11 and log(1/10)
        (0.36, -2.3)

    References:
        Phan, Pradhan and Jankowiak (2019), Composable effects for flexible and accelerated
        probabilistic programming in NumPyro.
    """
    if not callable(model):
        raise TypeError(f"model must be a NumPyro model, which is a function, but got {model!r:.60}.")
    data, sites = Split.of((args, kwargs)), None
    is_plain = not any(hasattr(arg, "log_prob") for arg in (*args, *kwargs.values()))
    if is_plain and _is_hashable((model, data.others)):
        # JAX's errors for a traced value that Python needs are among these.
        with contextlib.suppress(TypeError, IndexError):
            sites = _inspect(model, data)
    if sites is None:  # the model reads its data in Python, so they become part of it
        model, data = functools.partial(model, *args, **kwargs), Split.of(((), {}))
        sites = _inspect(model, data)
    values, point, improper = sites
    if not values:
        raise ValueError("The model has no latent site: every numpyro.sample is observed.")
    if improper:
        warnings.warn(
            f"The priors of {improper} are improper or masked, so log Z is no evidence, and the posterior "
            "may not exist. Use proper priors to compare models.",
            stacklevel=2,
        )
    init = {name: jnp.asarray(np.zeros(leaf.shape, real_dtype())) for name, leaf in point.items()}
    return NumPyroModel(
        _Bound(data, model, _log_density), _Bound(data, model, _constrain), init, Layout.of(values)
    )
