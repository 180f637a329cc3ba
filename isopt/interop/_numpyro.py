"""NumPyro models as densities over unconstrained points."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core.afresh import run_afresh
from isopt._core.arrays import as_arguments, refuse_mask
from isopt._core.checks import require
from isopt._core.entry import public
from isopt._core.layout import Layout
from isopt._core.pytrees import pytree, real_dtype, static
from isopt._core.split import Split
from isopt._reuse.model import Terms, latent_values
from isopt.fitting._density.centring import Observation
from isopt.interop import _numpyro_sites as sites
from isopt.interop._numpyro_centring import Recentred, recentred
from isopt.interop._numpyro_sites import Site, Trace, Values
from isopt.interop._numpyro_survey import Survey, survey

if TYPE_CHECKING:
    from numpyro.distributions.transforms import Transform

T = TypeVar("T")


@pytree
class _Conditioned:
    """A model with its data. The arrays among them are leaves, so `jit` and `vmap` can take it."""

    data: Split
    model: Callable[..., object] = static()
    angles: frozenset[str] = static()

    def run(self, locate: sites.Locate) -> Trace:
        args, kwargs = self.data.whole
        return sites.run(
            functools.partial(self.model, *args, **kwargs), locate, self.angles, sites.fixed_key()
        )

    def unconstrain(self, values: Values, noise: Values) -> Values:
        """z = T⁻¹(value) for one draw. Placeholders, which another sampler leaves adrift, take the noise."""

        def invert(site: Site, transform: "Transform") -> Array:
            value = sites.entry_for(site, values).reshape(sites.shape_of(site))
            if site["name"] in self.angles:
                value = jnp.remainder(value + math.pi, 2 * math.pi) - math.pi
            return transform.inv(value)

        latents = sites.latents(self.run(invert))
        return {name: jnp.where(z.is_placeholder, noise[name], z.coordinates) for name, z in latents.items()}


@pytree
class _Reading(Generic[T]):
    """A function of one point: it runs the model there, and reads something from the trace."""

    conditioned: _Conditioned
    read: Callable[[Trace], T] = static()

    def __call__(self, point: Mapping[str, ArrayLike]) -> T:
        return self.read(self.conditioned.run(lambda site, _: sites.entry_for(site, point)))


def _unconstrain_all(
    conditioned: _Conditioned, point: Layout, batch: tuple[int, ...], draws: Values
) -> Values:
    unconstrain = conditioned.unconstrain
    for _ in batch:
        unconstrain = jax.vmap(unconstrain)
    return unconstrain(draws, point.unravel(jax.random.normal(sites.fixed_key(), (point.size, *batch))))


@pytree
class NumPyroModel:
    """What `from_numpyro` returns. A point is a dict of the latent sites, unconstrained.

    Attributes:
        log_density: The log joint density of one point, with all constants and Jacobians.
        constrain: From one point to the model's own values, deterministic sites included.
        init: A point of zeros.
    """

    log_density: _Reading[Array]
    constrain: _Reading[Values]
    init: Values
    _values: Layout = static()

    def __repr__(self) -> str:
        return f"NumPyroModel with the latent shapes {jax.tree.map(np.shape, self.init)}"

    @public
    def unconstrain(self, draws: Mapping[str, ArrayLike]) -> Values:
        """Points from the model's own values, such as `mcmc.get_samples()`, for `isopt.evidence`.

        Any leading axes are kept. Entries that are no latent sites are left out. ArviZ's DataTree, a
        Dataset or a DataFrame serves too; if it names its chains, the points start with `(chain, draw)`.
        """
        values, batch = latent_values(draws, self._values)
        unconstrain = functools.partial(
            _unconstrain_all, self.constrain.conditioned, Layout.of(self.init), batch
        )
        return run_afresh(unconstrain, values)

    def _recentred(self) -> tuple[Recentred, dict[str, Observation]] | None:
        return recentred(self.constrain.conditioned, self.init)

    def _terms(self, point: Values) -> Terms:
        return _Reading(self.constrain.conditioned, sites.terms)(point)


def _with_arrays(model: Callable[..., object], /, *args: object, **kwargs: object) -> object:
    """Call a model with arrays in place of pandas and xarray objects."""
    return model(*as_arguments(args), **dict(zip(kwargs, as_arguments(list(kwargs.values())), strict=True)))


def _can_be_leaves(data: Split) -> bool:
    """Whether the data survive `jit`. Distributions do not: NumPyro's forget their support."""
    try:
        hash(data.others)
    except TypeError:
        return False
    nodes = jax.tree.leaves(data.whole, is_leaf=lambda node: hasattr(node, "log_prob"))
    return not any(hasattr(node, "log_prob") for node in nodes)


def _condition(model: Callable[..., object], data: Split) -> tuple[_Conditioned, Survey]:
    """The model with its data, in the first of three forms that it accepts."""

    def attempt(model: Callable[..., object], data: Split) -> tuple[_Conditioned, Survey]:
        found = survey(model, data)
        return _Conditioned(data, model, found.angles), found

    if _can_be_leaves(data):
        # JAX's errors for a traced value that Python needs are among these.
        with contextlib.suppress(TypeError, IndexError):
            return attempt(model, data)
    args, kwargs = data.whole
    nothing = Split.of(((), {}))
    with contextlib.suppress(TypeError, IndexError):
        return attempt(functools.partial(model, *args, **kwargs), nothing)
    return attempt(functools.partial(_with_arrays, model, *args, **kwargs), nothing)


@public
def from_numpyro(model: Callable[..., object], /, *args: object, **kwargs: object) -> NumPyroModel:
    """A NumPyro model, conditioned on its data, as a density that isopt's functions take.

    With T the map onto the sites' supports, log_density(z) = log p(T(z), data) + log |det T′(z)|,
    so log Z is the log evidence. It refuses discrete latent sites and subsampling, and warns of
    improper priors, under which log Z is no evidence. The model runs afresh in each call that uses it.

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
    require("numpyro", "numpyro")
    if not callable(model):
        raise TypeError(f"model must be a NumPyro model, which is a function, but got {model!r:.60}.")
    refuse_mask((args, kwargs), "An argument of the model")
    conditioned, found = _condition(model, Split.of((args, kwargs)))
    if not found.point.shapes:
        raise ValueError("The model has no latent site: every numpyro.sample is observed.")
    if found.improper:
        warnings.warn(
            f"The priors of {found.improper} are improper or masked, so log Z is no evidence, and the "
            "posterior may not exist. Use proper priors to compare models.",
            stacklevel=2,
        )
    for fault in found.faults:
        warnings.warn(f"The model has no density. {fault}", stacklevel=2)
    zeros = [jnp.asarray(np.zeros(shape, real_dtype())) for shape in found.point.shapes]
    return NumPyroModel(
        log_density=_Reading(conditioned, sites.log_joint),
        constrain=_Reading(conditioned, sites.site_values),
        init=found.point.treedef.unflatten(zeros),
        _values=found.values,
    )
