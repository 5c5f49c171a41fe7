"""ENSO forecasts from `autofit` with a season, beside the XRO model of Zhao et al. (2024), run by its own package.

Both forecast without noise from every month, and both are scored against the unsmoothed monthly indices.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

import torch_spopinf as sp
from experiments.inputs.common import Study, run
from experiments.reporting import markdown_table

NAMES = ["Nino34", "WWV", "NPMM", "SPMM", "IOB", "IOD", "SIOD", "TNA", "ATL3", "SASD"]
LEADS = (3, 6, 12, 18)
TRAINING = 12 * 23  # months: 1979 to 2001
BLOCK = 48  # months held out at a time, with the longest lead after them
SEASONAL_SHRINKAGE = (200, 0)  # of the linear Euler fit that autofit chooses on 1979 to 2001
MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()  # noqa: SIM905

Forecaster = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From states ``(n, r)`` in consecutive months, counted from January 1979, to paths ``(1 + 18, n, r)``."""


def with_settings(x: np.ndarray, period: float | None = 12) -> sp.SPOpInfLayer:
    layer = sp.SPOpInfLayer(len(NAMES), period=period, support={"quadratic": False})
    layer.fit(x, 1.0, missing="skip", standardize=True, seasonal_shrinkage=SEASONAL_SHRINKAGE if period else 0)
    return layer


def fit_layer(study: Study, name: str, x: np.ndarray) -> sp.SPOpInfLayer:
    if study.quick:
        return with_settings(x)
    return study.model(f"enso_{name}", lambda: sp.autofit(x, 1.0, period=12, standardize=True))


def noise_free(layer: sp.SPOpInfLayer) -> Forecaster:
    def forecast(states: np.ndarray, months: np.ndarray) -> np.ndarray:
        substeps = layer.suggest_substeps(states, 1.0)
        still = np.zeros((max(LEADS) * substeps, *states.shape))
        return layer.simulate(states, max(LEADS), 1.0, substeps, increments=still, t0=months).numpy()

    return forecast


def xro(x: np.ndarray, steps: int) -> Forecaster:
    """Fit the published recipe: two harmonics, and three quadratic terms. It takes so many `steps` a month."""
    import xarray
    from XRO import XRO

    def dataset(states: np.ndarray, months: np.ndarray) -> xarray.Dataset:
        dates = (np.datetime64("1979-01") + months).astype("datetime64[ns]")
        return xarray.Dataset(
            {name: ("time", column) for name, column in zip(NAMES, states.T, strict=True)}, {"time": dates}
        )

    model = XRO(ncycle=12, ac_order=2)
    with np.errstate(invalid="ignore"):  # a gap spoils the fit of its noise, which these forecasts do not use
        fit = model.fit_matrix(dataset(x, np.arange(len(x))), maskb=["IOD"], maskNT=["T2", "TH"])

    def forecast(states: np.ndarray, months: np.ndarray) -> np.ndarray:
        paths = model.reforecast(fit, dataset(states, months), max(LEADS), steps, noise_type="zero")
        return np.stack([paths[name].transpose("lead", "init").to_numpy() for name in NAMES], axis=-1)

    return forecast


def rivals(x: np.ndarray, layer: sp.SPOpInfLayer) -> dict[str, Forecaster]:
    return {"Layer": noise_free(layer), "XRO": xro(x, 10), "XRO, one step a month": xro(x, 1)}


def scores(paths: np.ndarray, months: np.ndarray, x: np.ndarray) -> list[float]:
    """Return Niño3.4's correlation at each lead, and then the RMSE of all indices in standard deviations."""
    correlations, errors = [], []
    for lead in LEADS:
        known = months + lead < len(x)
        forecast, outcome = paths[lead, known], x[months[known] + lead]
        correlations.append(np.corrcoef(forecast[:, 0], outcome[:, 0])[0, 1])
        errors.append(np.sqrt(np.mean(((forecast - outcome) / x.std(0)) ** 2)))
    return [*correlations, *errors]


def score_table(paths: dict[str, np.ndarray], months: np.ndarray, x: np.ndarray) -> str:
    header = ["Model", *(f"{score} at {lead}" for score in ("Correlation", "RMSE") for lead in LEADS)]
    return markdown_table(header, [[name, *scores(found, months, x)] for name, found in paths.items()])


def after_training(study: Study, x: np.ndarray) -> dict[str, str]:
    months = np.arange(TRAINING, TRAINING + 6 if study.quick else len(x) - min(LEADS))
    layer, plain = fit_layer(study, "early", x[:TRAINING]), with_settings(x[:TRAINING], None)
    models = rivals(x[:TRAINING], layer) | {"No season": noise_free(plain)}
    paths = {name: forecast(x[months], months) for name, forecast in models.items()}
    return {
        "Fitted to 1979–2001, tested after": f"{score_table(paths, months, x)}\n\n{layer.notes}",
        "Standard deviation of Niño3.4 in °C, fitted to 1979–2001": seasonal_cycle(layer, x[:TRAINING], study.quick),
    }


def blocks_held_out(study: Study, x: np.ndarray) -> str:
    blocks = [np.arange(first, min(first + BLOCK, len(x))) for first in range(0, len(x), BLOCK)]
    blocks, paths = [blocks[5][:6]] if study.quick else blocks, []
    for months in blocks:
        rest = x.copy()
        rest[months[0] : months[-1] + 1 + max(LEADS)] = np.nan
        models = rivals(rest, study.model(f"enso_block_{months[0]}", partial(with_settings, rest)))
        paths.append({name: model(x[months], months) for name, model in models.items()})
    joined = {name: np.concatenate([block[name] for block in paths], axis=1) for name in paths[0]}
    return score_table(joined, np.concatenate(blocks), x)


def seasonal_cycle(layer: sp.SPOpInfLayer, x: np.ndarray, quick: bool) -> str:
    years, starts = 20 if quick else 100, np.repeat(x[:1], 64, axis=0)
    run = layer.simulate(starts, 12 * years - 1, 1.0, layer.suggest_substeps(x, 1.0), seed=0)[120:, :, 0].numpy()
    ours, theirs = (np.array([series[month::12].std() for month in range(12)]) for series in (run, x[:, 0]))
    return markdown_table(["", *MONTHS], [["Record", *theirs], ["Model", *ours], ["Ratio", *ours / theirs]])


def sections(study: Study) -> dict[str, str]:
    x = sp.read_series(study.data / "enso_xro" / "XRO_indices_oras5.nc", variables=NAMES).states.double().numpy()
    cycle = seasonal_cycle(fit_layer(study, "whole", x), x, study.quick)
    return {
        "Four-year blocks held out, with 18 months after each": blocks_held_out(study, x),
        **after_training(study, x),
        "Standard deviation of Niño3.4 in °C, fitted to the whole record": cycle,
    }


if __name__ == "__main__":
    run("enso", __doc__, sections)
