import numpy as np
import pytest
import torch
from scipy import signal, stats

import torch_spopinf as sp
from torch_spopinf import analysis


def red_noise(shape, rho=0.9, seed=0):
    return signal.lfilter([1], [1, -rho], np.random.default_rng(seed).standard_normal(shape), axis=0)


@pytest.fixture
def ragged():
    """Trajectories of unequal length with gaps."""
    rng = np.random.default_rng(1)
    parts = [np.exp(0.2 * red_noise((length, 2), seed=length)) for length in (200, 5, 77)]
    for part in parts:
        part[rng.random(part.shape) < 0.2] = np.nan
    return parts


def test_moments_match_scipy_across_gaps(ragged):
    states = np.concatenate(ragged)
    shape = [statistic(states, nan_policy="omit") for statistic in (stats.skew, stats.kurtosis)]
    np.testing.assert_allclose(analysis.moments(ragged), [np.nanmean(states, 0), np.nanstd(states, 0), *shape])


def test_autocorrelation_matches_a_direct_sum_that_never_joins_trajectories(ragged):
    anomalies = [part - np.nanmean(np.concatenate(ragged), 0) for part in ragged]
    covariance = np.array(
        [np.nanmean(np.concatenate([a[lag:] * a[: max(0, len(a) - lag)] for a in anomalies]), 0) for lag in range(30)]
    )
    np.testing.assert_allclose(analysis.autocorrelation(ragged, 29), covariance / covariance[0], atol=1e-12)


@pytest.mark.parametrize("statistic", [analysis.moments, analysis.density, analysis.autocorrelation])
def test_every_form_of_the_same_data_agrees(statistic):
    x = red_noise((50, 3, 2))
    torch.testing.assert_close(statistic(x), statistic([x[:, 0], torch.from_numpy(x[:, 1:])]))
    torch.testing.assert_close(statistic(x[:, 0]), statistic(x[:, 0].tolist()))
    torch.testing.assert_close(statistic(x[:, 0, :1]), statistic(x[:, 0, 0]))
    torch.testing.assert_close(statistic([x[:, 0, 0], x[:9, 1, 0]]), statistic([x[:, 0, :1], x[:9, 1, :1]]))


def test_correlation_time_of_red_noise_and_of_a_wave():
    assert analysis.correlation_time(red_noise((50_000, 8, 1)), 0.1).item() == pytest.approx(
        -0.1 / np.log(0.9), rel=0.05
    )
    assert analysis.correlation_time(np.cos(0.05 * np.arange(50_000)), 0.05).item() == pytest.approx(1, rel=2e-3)


def test_density_matches_numpy(ragged):
    centers, values = analysis.density(ragged, bins=12)
    for i, column in enumerate(np.concatenate(ragged).T):
        expected, edges = np.histogram(column[np.isfinite(column)], 12, density=True)
        np.testing.assert_allclose(values[:, i], expected)
        np.testing.assert_allclose(centers[:, i], (edges[1:] + edges[:-1]) / 2)


def test_limits_do_not_inflate_the_density():
    _, values = analysis.density(np.linspace(0, 4, 4001), bins=5, limits=(1, 2))
    np.testing.assert_allclose(values, 0.25, rtol=0.01)


def test_joint_density_matches_numpy():
    x = red_noise((500, 3))
    expected, *_ = np.histogram2d(x[:, 2], x[:, 0], 7, density=True)
    np.testing.assert_allclose(analysis.joint_density(x, (2, 0), bins=7)[1], expected)


def test_statistic_errors_of_a_shifted_and_stretched_copy():
    x = red_noise((500, 2))
    errors = analysis.statistic_errors(x.mean(0) + 1.5 * (x - x.mean(0)) + 2 * x.std(0), x)
    np.testing.assert_allclose(errors, np.outer([2, 0.5, 0, 0, 0], [1, 1]), atol=1e-12)


def test_undefined_statistics_are_nan_and_spare_the_other_components():
    x = np.stack([red_noise(40), np.full(40, 0.1), np.full(40, np.inf)], axis=1)
    assert analysis.moments(x).std[1] == 0
    assert analysis.correlation_time(x).isnan().tolist() == [False, True, True]
    assert analysis.density(x)[1].isnan().all(0).tolist() == [False, False, True]
    assert analysis.autocorrelation(x, 45)[:, 0].isnan().tolist() == [False] * 40 + [True] * 6


def test_results_stay_on_the_device_of_the_data(device):
    x = torch.from_numpy(red_noise((40, 2))).to(device)
    with torch.device("meta"):
        results = [*analysis.statistic_errors(x, x), *analysis.density(x, limits=(0, 1)), *analysis.joint_density(x)]
    assert all(result.device == x.device for result in results)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: analysis.moments([]), "shape"),
        (lambda: analysis.moments(np.ones((2, 2, 2, 2))), "shape"),
        (lambda: analysis.moments([np.ones((4, 2)), np.ones((4, 3))]), "components"),
        (lambda: analysis.density(np.ones(4), bins=0), "bins"),
        (lambda: analysis.density(np.ones(4), limits=(1, 0)), "limits"),
        (lambda: analysis.joint_density(np.ones((4, 2)), (0, 2)), "no 2"),
        (lambda: analysis.autocorrelation(np.ones(4), -1), "lags"),
        (lambda: analysis.correlation_time(np.ones(4), 0), "dt"),
        (lambda: analysis.statistic_errors(np.ones((4, 2)), np.ones((4, 3))), "match"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(sp.SPOpInfError, match=message):
        call()
