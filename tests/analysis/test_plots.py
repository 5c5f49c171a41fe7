import numpy as np
import pytest
from matplotlib.figure import Figure

import torch_spopinf as sp
from torch_spopinf import analysis

X = np.random.default_rng(0).standard_normal((200, 2))


@pytest.fixture
def ax():
    return Figure(figsize=(2, 2), dpi=30).subplots()


def test_series_of_several_trajectories_are_not_joined(ax):
    assert analysis.plot_series(ax, [X[:2], X[2:5]], 0.5, 1, start=10) is ax
    times, values = ax.lines[0].get_data()
    np.testing.assert_array_equal(times, [10, 10.5, np.nan, 10, 10.5, 11])
    np.testing.assert_array_equal(values, [*X[:2, 1], np.nan, *X[2:5, 1]])


def test_curves_show_the_statistics(ax):
    analysis.plot_autocorrelation(analysis.plot_density(ax, X, 1, bins=9), X, 0.5, 1, lags=4)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.histogram(X[:, 1], 9, density=True)[0])
    np.testing.assert_allclose(ax.lines[1].get_data(), [np.arange(5) / 2, analysis.autocorrelation(X, 4)[:, 1]])


def test_images_have_the_first_axis_across(ax):
    analysis.plot_joint_density(ax, X, bins=4, limits=[(-4, 4), (-5, 5)])
    expected, *_ = np.histogram2d(*X.T, 4, [(-4, 4), (-5, 5)], density=True)
    np.testing.assert_allclose(ax.images[0].get_array(), expected.T)
    assert ax.images[0].get_extent() == pytest.approx([-4, 4, -5, 5])
    assert analysis.plot_field(ax, [[1, -3, np.nan]]).images[1].get_clim() == (-3, 3)
    assert ax.images[1].get_array().shape == (3, 1)


@pytest.mark.parametrize("plot", [analysis.plot_series, analysis.plot_density, analysis.plot_autocorrelation])
def test_a_name_that_is_no_formula_is_drawn(ax, plot):
    plot(ax, X, name=r"$\nope_$", label="$^$").legend()
    ax.figure.draw_without_rendering()
    assert "nope" in ax.get_xlabel() + ax.get_ylabel()


def test_bad_input_is_refused(ax):
    with pytest.raises(sp.SPOpInfError, match="one Matplotlib axis"):
        analysis.plot_series(ax.figure, X)
    with pytest.raises(sp.SPOpInfError, match="no 2"):
        analysis.plot_density(ax, X, 2)
    with pytest.raises(sp.SPOpInfError, match="two-dimensional"):
        analysis.plot_field(ax, X[0])
    with pytest.raises(sp.SPOpInfError, match="both components"):
        analysis.plot_joint_density(ax, np.full((4, 2), np.nan))
