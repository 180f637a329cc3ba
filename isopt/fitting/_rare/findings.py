"""What engineers expect beside a probability: the design points, and the importance of each input."""

import jax.numpy as jnp
import numpy as np

from isopt._core import scalars
from isopt._core.control import always, compiled
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree, safe_divide
from isopt._sampling.quantiles import Quantiles
from isopt.fitting._rare.problem import EventProblem
from isopt.fitting._rare.regions import Places, Regions
from isopt.fitting._stage import State
from isopt.proposals._charted import Chart
from isopt.proposals._patches import BLOCK, Table


def findings(
    problem: EventProblem, state: State, quantiles: Quantiles | None, layout: Layout
) -> dict[str, PyTree]:
    """The `details` of a result, as far as the stages have left notes for them."""
    details = {}
    if "survey" in state.notes:
        details["level"] = state.notes["survey"].level.score
    if "mixture" in state.notes:
        design_points = Regions.known(problem, state).design_points
        details |= _first_order_findings(
            design_points, state.notes["mixture"], problem.chart, quantiles, layout
        )
    return details


@compiled("layout", is_trivial=always)
def _first_order_findings(
    design_points: Places, mixture: Table, chart: Chart | None, quantiles: Quantiles | None, layout: Layout
) -> dict[str, PyTree]:
    shown = design_points.part(np.s_[:BLOCK])
    x = shown.points.T if chart is None else chart.forward(shown.points.T)[0]
    x = x if quantiles is None else quantiles(x)

    # Σₖ Pₖ αₖ² / Σₖ Pₖ, with αₖ the direction of region k. Without design points, the fitted means give it.
    has_points = design_points.is_used[0]
    squares = jnp.where(has_points, design_points.points, mixture.patches.loc) ** 2
    log_masses = jnp.where(has_points, design_points.log_masses - design_points.log_masses[0], mixture.logits)
    factors = (jnp.exp(log_masses)[:, None] * safe_divide(squares, squares.sum(1, keepdims=True))).sum(0)
    return {
        "num_regions": scalars.integer(design_points.is_used.sum()),
        "design_points": layout.unravel(jnp.where(shown.is_used, x, jnp.nan)),
        "reliability_indices": jnp.where(shown.is_used, shown.distances, jnp.inf),
        "importance_factors": layout.unravel(safe_divide(factors, factors.sum())),
    }
