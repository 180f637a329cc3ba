"""Other libraries' distributions as proposals."""

from isopt._core.entry import public
from isopt._core.pytrees import PyTree
from isopt.proposals._distribution import Distribution, LibraryDistribution, library_of, wrap


@public
def from_distribution(distribution: LibraryDistribution, params: PyTree = None) -> Distribution:
    """A distribution from NumPyro, Distrax or FlowJAX as a proposal.

    One draw, batch axes included, is one point: log q = Σ log_prob, and −inf outside the support.
    A normal, or a transform of one, gets Sobol points and path gradients.

    `isopt.adapt` trains a FlowJAX distribution as it is. The other two libraries store constrained
    and cached values, which no optimiser may move, so give a function that builds the distribution.
    It is traced afresh in each call that uses the proposal, and so sees edited data.

    Args:
        distribution: A distribution; or, with `params`, a function from them to one.
        params: A pytree of unconstrained real parameters, which `isopt.adapt` may move.

    Returns:
        A proposal, whose `distribution` is the library's own object and whose `params` are the current ones.

    Examples:
        >>> import pytest; dist = pytest.importorskip("numpyro.distributions")
        >>> import jax.numpy as jnp, isopt
        >>> build = lambda log_rate: dist.Exponential(jnp.exp(log_rate))
        >>> isopt.interop.from_distribution(build, 0.0).log_prob([2.0, -1.0]).tolist()
        [-2.0, -inf]
    """
    is_distribution = library_of(distribution) is not None
    if params is None and not is_distribution:
        raise TypeError(
            "distribution must come from NumPyro, Distrax or FlowJAX, or be a function of params "
            f"that builds one, but got {distribution!r:.60} and no params."
        )
    if params is not None and (is_distribution or not callable(distribution)):
        raise TypeError(
            f"With params, give a function that builds a distribution from them, not {distribution!r:.60}."
        )
    return wrap(distribution, params)
