"""What theory says of an estimator before it is run: exact variances, and bounds on bias and error."""

from isopt.theory._bounds import br_snis_bounds, mixing_rate, mixing_time, pool_bounds, snis_bounds
from isopt.theory._variances import mis_variance, variance

__all__ = [
    "br_snis_bounds",
    "mis_variance",
    "mixing_rate",
    "mixing_time",
    "pool_bounds",
    "snis_bounds",
    "variance",
]
