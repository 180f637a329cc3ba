import io

import jax
import numpy as np
import pytest
from scipy import stats

import isopt

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pytest.importorskip("matplotlib.pyplot").close("all")


def render(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure


def mean_and_sd(stairs):
    heights, edges, _ = stairs.get_data()
    centres = (edges[1:] + edges[:-1]) / 2
    mean = np.average(centres, weights=heights)
    return mean, np.average((centres - mean) ** 2, weights=heights) ** 0.5


def test_the_tail_fit_follows_a_pareto_tail():
    relative = (1 - (np.arange(10_000) + 0.5) / 10_000) ** -0.6
    _, tail = render(isopt.plot.weights(np.log(relative) + 1500)).axes
    weights, share = tail.lines[1].get_data()
    np.testing.assert_allclose(weights * relative.mean(), share**-0.6, rtol=0.1)
    assert abs(float(tail.lines[1].get_label().rpartition("=")[2]) - 0.6) < 0.02


@pytest.mark.parametrize("log_weights", [[0.0], np.zeros(100), [0.0] * 99 + [1000.0]])
def test_degenerate_weights_are_drawn_without_a_fit(log_weights):
    assert "too few" in render(isopt.plot.weights(log_weights)).axes[1].texts[0].get_text()


def test_the_corner_is_weighted_and_names_stay_text():
    x = np.random.default_rng(0).normal(0, 2, (2, 50_000))
    name = r"cost in $\bad{ or $"
    draws = isopt.WeightedDraws({name: x[0], "fixed": np.ones(50_000), "y": x[1]}, x[0] - 0.375 * x[0] ** 2)
    figure = render(isopt.plot.corner(draws))
    np.testing.assert_allclose(mean_and_sd(figure.axes[0].patches[0]), (1, 1), atol=0.03)
    assert [axes.get_xlabel() for axes in figure.axes[-3:]] == [name, "fixed", "y"]
    assert isopt.plot.corner(draws, coordinates=["y"], labels=["z"]).axes[0].get_xlabel() == "z"


def test_target_and_proposal_in_one_two_and_three_dimensions(key):
    def figure(dim):
        proposal = isopt.proposals.normal(np.zeros(dim), 2.0)
        return render(isopt.plot.proposal(key, lambda x: 7 - 0.5 * ((x - 1) ** 2).sum(), proposal))

    for line, truth in zip(figure(1).axes[0].lines, (stats.norm(1, 1), stats.norm(0, 2)), strict=True):
        np.testing.assert_allclose(line.get_ydata(), truth.pdf(line.get_xdata()), rtol=0.01)
    innermost = figure(2).axes[0].collections[0].allsegs[-1][0]
    np.testing.assert_allclose(np.linalg.norm(innermost - 1, axis=1), stats.chi(2).median(), atol=0.02)
    target, proposal = map(mean_and_sd, figure(3).axes[2].patches)
    np.testing.assert_allclose(target, (1, 1), atol=0.1)
    assert abs(proposal[0]) < 0.1


def test_history_counts_the_steps_that_it_cannot_draw(key):
    run = isopt.adapt(key, lambda x: -(x**2), isopt.proposals.normal(2.0), num_steps=50)
    history = run.history._replace(loss=np.where(np.arange(50) < 2, np.inf, run.history.loss))
    np.testing.assert_array_equal(render(isopt.plot.history(run)).axes[1].lines[0].get_ydata(), history.ess)
    assert isopt.plot.history(history).axes[0].get_title() == "2 steps not finite"


def test_the_tempering_figure_shows_the_curve_whose_area_is_log_z():
    betas = np.linspace(0, 1, 30) ** 4
    x = np.random.default_rng(0).normal(size=(30, 2000)) / np.sqrt(1 + 99 * betas[:, None])
    result = jax.jit(isopt.normalizers.thermodynamic)(betas, -49.5 * x**2)
    ladder, curve, _ = render(isopt.plot.tempering(result)).axes
    np.testing.assert_allclose(ladder.lines[0].get_ydata(), betas, rtol=1e-6)
    np.testing.assert_allclose(curve.lines[0].get_ydata(), -49.5 / (1 + 99 * betas), rtol=0.15)
    with pytest.raises(TypeError, match="temper"):
        isopt.plot.tempering(betas)


def test_bad_input_is_refused():
    wide = isopt.WeightedDraws(np.zeros((5, 1000)), np.zeros(5))
    with pytest.raises(ValueError, match="1 to 12 coordinates, but there are 1,000"):
        isopt.plot.corner(wide)
    with pytest.raises(ValueError, match="no coordinate 'y'"):
        isopt.plot.corner(wide, coordinates=["x[3]", "y"])
    with pytest.raises(ValueError, match="NaN"):
        isopt.plot.weights([0.0, np.nan])
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(isopt.plot.weights)(np.zeros(5))
    with pytest.raises(TypeError, match=r"isopt\.adapt"):
        isopt.plot.history(wide)
