"""From a candidate to a model of one record, sharing the work that candidates have in common."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch

from torch_spopinf.data.record import Record
from torch_spopinf.data.sites import at_most
from torch_spopinf.errors import SPOpInfError
from torch_spopinf.estimation.memory.regression import MemoryProblem
from torch_spopinf.integration.sde import STAGES
from torch_spopinf.integration.substeps import COSTLY, STIFF, Stepping
from torch_spopinf.nn.models.coefficients import clone
from torch_spopinf.nn.models.flows import PROBES, Flow
from torch_spopinf.nn.models.layer import SPOpInfLayer
from torch_spopinf.nn.models.memory import MemoryModel
from torch_spopinf.nn.models.memory_fitting import adopt, memory_problem
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.protocol import stepping_for
from torch_spopinf.nn.models.result import FitResult
from torch_spopinf.nn.models.spectral import SpectralLayer
from torch_spopinf.nn.models.stencil import StencilLayer
from torch_spopinf.tuning.candidates import Base, Candidate, Task, starts

LOOP_COST = 8  # how many times as long a substep takes in the torch loop as in a kernel
REFUSALS = (SPOpInfError, torch.linalg.LinAlgError)  # how a fit says that it does not suit the data
CAREFUL = {"tol": 1e-3, "max_iter": 60}  # for the whole record: far finer than its standard errors
ROUGH = {"tol": 3e-2, "max_iter": 15}  # for a part of it, whose fit is only ranked
RANKED_SNAPSHOTS = 1500  # likewise for a spectral layer, in which each wavenumber needs rows of its own
RANKED_ROWS = 40_000  # sites from which a stencil is fitted for that, which gives each term some dozens


class Fitted(NamedTuple):
    layer: SPOpInfLayer | StencilLayer
    result: FitResult
    flow: Flow
    stepping: Stepping


class Fitter:
    """Fits candidates to a record, with the user's `form` of the layer and further `options` of its fit."""

    def __init__(self, record: Record, task: Task, form: dict[str, Any], options: dict[str, Any]) -> None:
        self.record = record
        self.task = task
        self.form = form
        self.options = options
        self._layers: dict[Base, Fitted] = {}
        self._problems: dict[tuple[Base, tuple[int, ...]], MemoryProblem] = {}

    def fit(self, candidate: Candidate) -> Model:
        """Return a model that shares no parameter which calibration turns with any other."""
        layer, _, flow, _ = self.layer(candidate.base)
        model = self._with_memory(candidate, layer, flow) if self.task.memory else clone(layer)
        if candidate.noise_scale != 1:
            model.scale_noise(candidate.noise_scale)
        return model

    def _with_memory(self, candidate: Candidate, layer: Any, flow: Flow) -> MemoryModel:
        problem = replace(self._problem(candidate, flow), state_reach=candidate.state_reach)
        lags = problem.widest._replace(steps=candidate.lags)
        lags = lags if candidate.lagged_features else lags._replace(feature_steps=0)
        model = MemoryModel(layer)
        adopt(model, self.record, flow, problem.estimate(lags, candidate.ridge), guard=None)
        return model

    def layer(self, base: Base) -> Fitted:
        """Return the fit of a base, or raise if it has modes that the record could not have shown."""
        if base not in self._layers:
            if base.scheme == "flow" and not self.task.spectral and self._is_stiff(base):
                raise SPOpInfError("The flow scheme would take far too long on a model this stiff.")
            layer = self.blank(base)
            options = self.options | base.penalties(self.task.dim, self.task.signals)
            options |= {"scheme": base.scheme, "observation_noise": base.observation_noise, "bounded": base.bounded}
            ranked = layer.lattice is not None and self.options["tol"] == ROUGH["tol"]
            fewest = RANKED_SNAPSHOTS if self.task.spectral else 2
            record = at_most(self.record, max(RANKED_ROWS // layer.sites, fewest)) if ranked else self.record
            if self.task.spectral:
                del options["tol"]  # its own is a gain in likelihood, and suits both purposes
            result = layer.fit(record, sparse=base.sparse, **options)
            flow = Flow.resolving(layer, self.record)
            self._layers[base] = Fitted(layer, result, flow, self._stepping(layer, flow))
        fitted = self._layers[base]
        # Fast modes are mostly fitted noise. Damped linear ones are not, and nor are those of a record without noise.
        is_sound = fitted.stepping.method == "exponential" or base.scheme == "integral"
        substeps = fitted.flow.parts if self.task.memory else fitted.stepping.substeps
        is_simplest = base == starts(self.task)[0].base
        is_fallback = is_simplest or (not base.quadratic and base.scheme == "euler")  # which must always give a model
        if substeps > (COSTLY if is_sound else STIFF) and not is_fallback:
            raise SPOpInfError("It has modes far faster than the record's step. Add data.")
        return fitted

    def work(self, base: Base) -> int:
        """Return the multiplications in one step of one forecast by a base, counted as a kernel does them."""
        layer, _, flow, stepping = self.layer(base)
        is_in_a_kernel = self.task.memory or stepping.method == "rk4"  # a memory steps its base by RK4
        substeps = flow.parts if is_in_a_kernel else LOOP_COST * stepping.substeps
        return STAGES["rk4"] * substeps * layer.sites * layer.coefficient_count()

    def _is_stiff(self, base: Base) -> bool:
        """The flow scheme starts from the midpoint fit, which therefore tells its work beforehand."""
        return self.layer(replace(base, scheme="midpoint")).flow.parts > STIFF

    def _stepping(self, layer: Any, flow: Flow) -> Stepping:
        """Return how the layer's drift is to be stepped."""
        if flow.parts > STIFF:
            sample = self.record.sample(max(PROBES // layer.sites, 4))
            assert sample is not None
            stepping = stepping_for(layer, sample.states[0], self.record.dt, self.record.input_range)
            if stepping.method == "exponential":
                return stepping
        return Stepping("rk4", flow.parts)

    def blank(self, base: Base) -> Any:
        """Return the unfitted layer of a base."""
        if self.task.spectral and self.task.lattice is not None:
            terms: dict[str, Any] = {"advection": base.advection} | ({} if base.features else {"features": None})
            return SpectralLayer(self.task.lattice, device=self.record.device, **self.form | terms)
        form: dict[str, Any] = self.form | ({} if base.constrained else {"constraint": None})
        if self.task.lattice is not None:
            form |= {} if base.quadratic else {"degree": 1}
            form |= {"reach": base.reach} if base.reach else {}
            form |= {"noise": "full"} if base.full_noise else {}
            return StencilLayer(self.task.lattice, device=self.record.device, **form)
        form |= base.signals(self.task.signals).arguments()
        form |= {} if base.quadratic else {"support": [False, *(form.get("support") or ())[1:]]}
        form |= {} if base.features else {"features": None, "feature_names": None}
        return SPOpInfLayer(self.record.dim, device=self.record.device, **form)

    def _problem(self, candidate: Candidate, flow: Flow) -> MemoryProblem:
        """One pass with the whole ladder of lags serves every memory whose lags are among them."""
        is_var = candidate.ridge == 0  # which keeps the rows that longer lags would cost
        lags = candidate.lags if is_var or set(candidate.lags) - set(self.task.ladder) else self.task.ladder
        if (candidate.base, lags) not in self._problems:
            self._problems[candidate.base, lags] = memory_problem(self.record, flow, lags, feature_steps=None)
        return self._problems[candidate.base, lags]
