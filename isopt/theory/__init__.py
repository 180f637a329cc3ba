"""What theory says of an estimator before it is run: exact variances, and bounds on bias and error."""

from isopt.theory._bounds import br_snis_bounds, mixing_rate, mixing_time, pool_bounds, snis_bounds
from isopt.theory._distances import chi2_bound, reciprocal_variance, umbrella_variance
from isopt.theory._heuristics import heuristic_variance
from isopt.theory._max_weight import max_weight
from isopt.theory._schemes import mis_variance, order_variance
from isopt.theory._variances import variance

__all__ = [
    "br_snis_bounds",
    "chi2_bound",
    "heuristic_variance",
    "max_weight",
    "mis_variance",
    "mixing_rate",
    "mixing_time",
    "order_variance",
    "pool_bounds",
    "reciprocal_variance",
    "snis_bounds",
    "umbrella_variance",
    "variance",
]
