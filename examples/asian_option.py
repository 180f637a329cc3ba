"""Price an out-of-the-money Asian call, and get its sensitivities from `jax.grad`.

The price is an integral over the normal increments of a path. The call on the geometric average
has a closed form, which checks both the price and the sensitivities.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import isopt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="fewer dates and evaluations")
quick = parser.parse_args().quick

STRIKE = 130.0
NUM_DATES = 4 if quick else 12
TIMES = np.arange(1, NUM_DATES + 1) / NUM_DATES
COVARIANCE = np.minimum.outer(TIMES, TIMES)
# Principal components, largest first: the payoff then depends mostly on one axis.
variances, directions = np.linalg.eigh(COVARIANCE)
TO_PATH = (directions * np.sqrt(variances))[:, ::-1]


def payoffs(z, spot, volatility, rate):
    """Discounted payoffs on the arithmetic and the geometric average, times the density of z."""
    log_prices = jnp.log(spot) + (rate - volatility**2 / 2) * TIMES + volatility * (TO_PATH @ z)
    averages = jnp.array([jnp.exp(log_prices).mean(), jnp.exp(log_prices.mean())])
    return jnp.maximum(averages - STRIKE, 0) * jnp.exp(norm.logpdf(z).sum() - rate)


def prices(market):
    limits, budget = np.full(NUM_DATES, np.inf), 200_000 if quick else 2_000_000
    result = isopt.integrate(
        jax.random.key(0), payoffs, -limits, limits, args=tuple(market), max_evaluations=budget
    )
    return result.value, result


@jax.jit
@jax.value_and_grad
def geometric_formula(market):
    spot, volatility, rate = market
    mean, sd = (
        jnp.log(spot) + (rate - volatility**2 / 2) * TIMES.mean(),
        volatility * COVARIANCE.mean() ** 0.5,
    )
    depth = (mean - np.log(STRIKE)) / sd
    return jnp.exp(-rate) * (jnp.exp(mean + sd**2 / 2) * norm.cdf(depth + sd) - STRIKE * norm.cdf(depth))


market = jnp.array([100.0, 0.2, 0.05])
# jax.grad gives one price's sensitivities; jax.jacrev gives those of both.
slopes, result = jax.jit(jax.jacrev(prices, has_aux=True))(market)
exact, exact_slopes = geometric_formula(market)

print(result)
print(f"\n{'':20}{'price':>10}{'delta':>10}{'vega':>10}{'rho':>10}")
names = "arithmetic", "geometric", "geometric, formula"
for name, price, row in zip(names, [*result.value, exact], [*slopes, exact_slopes], strict=True):
    print(f"{name:20}" + "".join(f"{number:10.5f}" for number in (price, *row)))
assert result.ok and abs(result.value[1] - exact) < 5 * result.stderr[1]
np.testing.assert_allclose(slopes[1], exact_slopes, rtol=0.01)
