"""What the reuse of draws needs from a model: its log density, site by site."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeAlias, TypeGuard

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isopt._core.checks import as_real
from isopt._core.containers import by_chain, named_parts
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree

Values: TypeAlias = dict[str, Array]


class Terms(NamedTuple):
    """The log density at one point is `latent`, plus all of `observed` and `factors`."""

    priors: Values  # one number for each latent site, in the model's own values, with no Jacobian
    observed: Values  # one number for each observation
    factors: Values  # whatever else the model adds
    counts: Values  # for each entry of `observed` and `factors`: False where it is masked
    latent: Array  # all priors, with their Jacobians

    @property
    def others(self) -> Values:
        return self.observed | self.factors

    def pointwise(self, sites: Sequence[str]) -> Array:
        """The entries of these sites, end to end."""
        return jnp.concatenate([self.others[name].ravel() for name in sites])

    def without(self, sites: Sequence[str]) -> Array:
        """The log density less these sites."""
        return self.latent + sum(term.sum() for name, term in self.others.items() if name not in sites)


class Model(Protocol):
    """What `from_numpyro` and `from_pymc` return."""

    @property
    def init(self) -> Values: ...

    @property
    def log_density(self) -> Callable[[Values], Array]: ...

    @property
    def constrain(self) -> Callable[[Values], Values]: ...

    def unconstrain(self, draws: Mapping[str, ArrayLike]) -> Values: ...

    def _terms(self, point: Values) -> Terms: ...


def is_model(value: object) -> TypeGuard[Model]:
    return hasattr(value, "_terms")


def check_model(value: object, hint: str = "") -> None:
    if not is_model(value):
        raise TypeError(
            "model must come from isopt.interop.from_numpyro or from_pymc, which tell the prior from the "
            f"observations, but got {value!r:.60}. {hint}".rstrip()
        )


def latent_values(draws: PyTree, layout: Layout) -> tuple[Values, tuple[int, ...]]:
    """The sites of a layout among a sampler's draws, and their leading axes."""
    arranged = by_chain(draws, "draws")[0]
    draws = named_parts(arranged, "draws") or arranged
    if not isinstance(draws, Mapping):
        raise TypeError(f"draws must be a dict of sites, as from mcmc.get_samples(), not {draws!r:.60}.")
    names = layout.treedef.unflatten(layout.shapes)
    if missing := sorted(set(names) - set(draws)):
        raise ValueError(f"draws must hold every latent site, but {missing} are missing.")
    values = {name: as_real(f"draws[{name!r}]", draws[name]) for name in names}
    return values, layout.batch_shape(values, "draws")


def chosen_sites(name: str, given: str | Sequence[str], known: Mapping[str, object]) -> tuple[str, ...]:
    """A user's choice among the known sites, in the order in which JAX keeps a dict."""
    sites = sorted({given} if isinstance(given, str) else set(given))
    if not sites or not set(sites) <= set(known):
        raise ValueError(f"{name} must name one or more of {sorted(known)}, but got {sites}.")
    return tuple(sites)


def likelihood_sites(name: str, given: str | Sequence[str] | None, terms: Terms) -> tuple[str, ...]:
    """The sites that count as data. A factor may be a part of the prior, so it counts only if named."""
    if given is not None and terms.others:
        return chosen_sites(name, given, terms.others)
    if terms.observed:
        return tuple(sorted(terms.observed))
    factors = sorted(terms.factors)
    hint = f"If its factors hold the log likelihood, one entry for each observation, pass {name}={factors}."
    raise ValueError(
        f"The model has no observed site. {hint if factors else 'Give it its data, as obs= or observed=.'}"
    )
