import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.signal import welch

from torch_spopinf import analysis

X = np.random.default_rng(0).standard_normal((500, 2)) + 3


@pytest.mark.parametrize("length", [32, 33])
def test_the_spectrum_is_welchs(length):
    expected = welch(X - X.mean(0), fs=4, nperseg=length, detrend=False, axis=0)
    for ours, theirs in zip(analysis.spectrum(X, 0.25, length), expected, strict=True):
        np.testing.assert_allclose(ours, theirs)


def test_only_complete_segments_count():
    holed = X.copy()
    holed[250, 0], holed[::10, 1] = np.nan, np.nan
    frequencies, power = analysis.spectrum([holed, holed[:5]], length=32)
    assert float(power[:, 0].sum() * frequencies[1]) == pytest.approx(X[:, 0].var(), rel=0.1)
    assert power[:, 1].isnan().all()


def test_the_plot_shows_the_spectrum_and_survives_a_constant():
    left, right = Figure().subplots(1, 2)
    analysis.plot_spectrum(left, X, 0.5, 1)
    np.testing.assert_allclose(left.lines[0].get_ydata(), analysis.spectrum(X, 0.5)[1][1:-1, 1])
    analysis.plot_spectrum(right, np.ones(50)).figure.draw_without_rendering()
