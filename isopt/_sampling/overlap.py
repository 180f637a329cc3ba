"""Bridge sampling from running sums, for draws of a proposal q and chains on its target π.

With a guess c of Z, and s = w / (w + c) for a weight w,

    Z / c = E_q[s] / E_π[1 − s].

That is the optimal bridge if c = Z (Meng and Wong, 1996). Each term lies between 0 and 1, so the error is
honest however heavy the weights' tail.
"""

from typing import NamedTuple, Self

from isopt._core import scalars
from isopt._core.scalars import Scalar
from isopt._weights.estimators import no_hit_error


def logistic(log_odds: Scalar) -> Scalar:
    """s, from log w − log c."""
    return 1 / (1 + scalars.exp(-scalars.read(log_odds)))


class Overlap(NamedTuple):
    """The sums of 1, s and s² over independent draws of q."""

    num_draws: Scalar
    total: Scalar
    squares: Scalar

    @classmethod
    def empty(cls) -> Self:
        return cls(*map(scalars.real, (0, 0, 0)))

    def add(self, log_odds: Scalar, counts: Scalar) -> Self:
        """With these draws too, if `counts` holds."""
        s = logistic(log_odds)
        sums = len(s), s.sum(), (s**2).sum()
        return type(self)(*(scalars.real(old + counts * new) for old, new in zip(self, sums, strict=True)))

    def log_ratio(self, group_means: Scalar, shares: Scalar) -> tuple[Scalar, Scalar]:
        """log(Z / c) and its error, from each group's mean of 1 − s and its share of the weight."""
        from_draws = scalars.divide(self.total, self.num_draws)
        draws_variance = scalars.divide(self.squares, self.total**2) - scalars.divide(1, self.num_draws)
        # A region of large s that no draw fell in leaves no scatter.
        unseen = scalars.divide(no_hit_error(self.num_draws), from_draws)

        from_chains = (shares * group_means).sum()
        deviations = scalars.divide(shares * (group_means - from_chains), from_chains)
        variance = scalars.maximum(draws_variance, 0) + unseen**2 + (deviations**2).sum()
        return scalars.log(scalars.divide(from_draws, from_chains)), variance**0.5
