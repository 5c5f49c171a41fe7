"""`autofit` beside opinf, on reduced models of simulations."""

import time
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import torch_spopinf as sp
from experiments.families.systems import Family

PENALTIES = (1e-8, 1e-6, 1e-4, 1e-2, 1.0)


def opinf_error(family: Family, quadratic: bool) -> float:
    """Return the test error of opinf with the true affine form and sixth-order derivatives, at its best penalty."""
    import opinf

    operators = [opinf.operators.AffineLinearOperator(1)]
    operators += [opinf.operators.QuadraticOperator() if quadratic else opinf.operators.AffineConstantOperator(1)]
    states, rates = zip(*(opinf.ddt.ord6(run.T.numpy(), family.dt) for run in family.runs), strict=True)
    parameters = np.array(family.parameters)[:, None]

    def error_with(penalty: float) -> float:
        fresh = [operator.copy() for operator in operators]
        model = opinf.models.ParametricContinuousModel(fresh, solver=opinf.lstsq.L2Solver(penalty))
        model.fit(parameters, states, rates)

        def predict(start: Any, steps: int, parameter: float) -> np.ndarray:
            fixed, times = model.evaluate([parameter]), family.dt * np.arange(steps + 1)
            with np.errstate(all="ignore"):
                path = solve_ivp(fixed.rhs, (0, times[-1]), start.numpy(), "LSODA", times, rtol=1e-8, atol=1e-10).y.T
            return np.pad(path, ((0, steps + 1 - len(path)), (0, 0)), constant_values=np.nan)

        return family.error(predict)

    return min(map(error_with, PENALTIES))


def noise_free_error(family: Family, model: Any) -> float:
    return family.error(lambda start, steps, u: model.forecast(start[None], steps, 1, u=u, noise=False)[:, 0])


def autofit_error(family: Family, seed: int, **options: Any) -> tuple[float, float]:
    """Return the test error of `autofit`, and its CPU seconds."""
    began = time.process_time()
    model = sp.autofit(**family.data, bilinear=True, seed=seed, **options)
    seconds = time.process_time() - began
    return noise_free_error(family, model), seconds


def projection_error(family: Family) -> float:
    exact = iter(family.tests)
    return family.error(lambda *_: next(exact))
