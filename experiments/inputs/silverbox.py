"""The Silverbox (Wigren and Schoukens, 2013), a measured electronic Duffing oscillator, run freely on its usual test.

A model gets 50 samples of history and all the inputs. Its answer is the mean of an ensemble.
"""

import torch

import torch_spopinf as sp
from experiments.inputs.common import Study, run
from experiments.reporting import markdown_table

DT = 1 / 610.35  # seconds
TRAINING, TEST = slice(40_650, 105_712), slice(105_712, 127_400)
HISTORY, MEMBERS = 50, 16


def free_run_error(model: sp.MemoryModel, y: torch.Tensor, u: torch.Tensor) -> tuple[float, float]:
    """Return the RMSE in millivolts of the ensemble's mean, and that of a single member."""
    paths = model.forecast(y[:HISTORY], len(y) - HISTORY, MEMBERS, u=u, seed=0)[1:, :, 0]
    errors = 1000 * (paths - y[HISTORY:])
    return float(errors.mean(1).square().mean().sqrt()), float(errors.square().mean().sqrt())


def cubic_models(y: torch.Tensor, u: torch.Tensor, quick: bool) -> dict[str, sp.MemoryModel]:
    """Return memories with cubic terms, in closed form."""
    cubic = sp.Monomials(3)
    models = {"Cubic, `MemoryModel.fit`": sp.MemoryModel(sp.SPOpInfLayer(1, inputs=1, features=cubic)).fit(y, DT, u=u)}
    return models | ({} if quick else {"Cubic, `autofit`": sp.autofit(y, DT, u=u, closure="memory", features=cubic)})


def sections(study: Study) -> dict[str, str]:
    series = sp.read_series(study.data / "silverbox" / "SNLS80mV.mat", variables=["V1", "V2"])
    u, y = series.states.double().split(1, dim=1)
    training, test = (slice(part.start, part.start + 1500) if study.quick else part for part in (TRAINING, TEST))

    def fit() -> sp.MemoryModel:
        if study.quick:
            return sp.MemoryModel(sp.SPOpInfLayer(1, inputs=1), 4).fit(y[training], DT, u=u[training])
        return sp.autofit(y[training], DT, u=u[training], closure="neural")

    model = study.model("silverbox", fit)
    rows = [["As fitted", *free_run_error(model, y[test], u[test])]]
    model.network = None
    rows.append(["Without the network", *free_run_error(model, y[test], u[test])])
    for name, cubic in cubic_models(y[training], u[training], study.quick).items():
        rows.append([name, *free_run_error(cubic, y[test], u[test])])
    header = ["Model", "RMSE of the mean, mV", "RMSE of one member, mV"]
    return {"Silverbox": f"{markdown_table(header, rows)}\n\n{model.notes}"}


if __name__ == "__main__":
    run("silverbox", __doc__, sections)
