"""Losses: each maps a model and a batch of `Windows` to a number whose gradient does not depend on the data's units."""

import math
from typing import Any, Literal

import torch
from torch import Tensor

from torch_spopinf._tensors import as_count, as_positive, check_choice
from torch_spopinf.analysis.scores import energy_score
from torch_spopinf.data.drives import require_inputs
from torch_spopinf.errors import DataError, SPOpInfError
from torch_spopinf.integration.stepper import METHODS
from torch_spopinf.nn.hybrid import HybridSDE, amplitude_under, drift_under, noise_mixing, value_and_slopes
from torch_spopinf.nn.layer import SPOpInfLayer
from torch_spopinf.nn.model import Model
from torch_spopinf.nn.portable import Portable
from torch_spopinf.nn.sde import full_precision
from torch_spopinf.nn.slopes import drift_and_slopes, has_built_in_network, is_built_in
from torch_spopinf.structure.signals import NO_DRIVE, Drive
from torch_spopinf.training.rollout import rollout
from torch_spopinf.training.signs import balanced_signs
from torch_spopinf.training.windows import Windows

SCHEMES = ("euler", "midpoint")
LEAST_NOISE = 1e-12  # in standard deviations of the state over one step
GENTLE = 0.25  # up to this damping ``-dt J_ii / 2``, the divergence stands in well for the log-determinant
FORGETFUL = 1.0  # at this damping a midpoint step forgets the state altogether, so more explains nothing
DEEPEST_DIP = 1.0  # sampling noise seldom takes the statistics loss this far below zero
LOST_SCORE = 10.0  # the energy score of a diverged forecast; one that never moves scores about 1
STRIDE = 0.25  # standard deviations that the fastest state may move in one step of a long run
SPIN_UP = 10  # horizons that a new long run takes to forget its start


def as_hybrid(model: HybridSDE | SPOpInfLayer) -> HybridSDE:
    """Return a hybrid as it is, and a bare layer as a hybrid with no closure."""
    return model if isinstance(model, HybridSDE) else HybridSDE(model, None)


def drive_of(model: Model, batch: Windows) -> Drive:
    """Return a batch's drive, if it has what the model's signals need."""
    require_inputs(batch.drive.inputs is not None, model.inputs)
    if model.period is not None and batch.drive.times is None:
        raise DataError("The model has a season, but the windows carry no times. Give the data module t0=...")
    return batch.drive if model.signals else NO_DRIVE


def require_no_inputs(model: Model) -> None:
    """Raise if a model's long run would need more inputs than a window holds."""
    if model.inputs:
        raise SPOpInfError(
            'The "statistics" loss runs on beyond the windows, where there are no inputs. Train on "energy_score" or '
            '"likelihood", and calibrate afterwards.'
        )


class Likelihood(Portable):
    """The negative log-likelihood of one step, per transition and state: what `SPOpInfLayer.fit` minimises.

    Args:
        scheme: ``"euler"`` takes the drift where a step starts. ``"midpoint"`` averages it over both ends and adds
            ``dt div f / 2``. The noise amplitude is taken at the start in both, as the Itô equation has it.
            The reward for strong damping levels off, so that the loss is bounded below.
        probes: How training takes a network's divergence; in evaluation mode it is always exact. By default a built-in
            closure gets one probe a transition, and your own takes one backward pass a state. A number estimates
            either from that many random probes at both ends, and ``"exact"`` estimates nothing.
    """

    window = 2

    def __init__(self, scheme: str = "euler", *, probes: int | Literal["exact"] | None = None) -> None:
        super().__init__()
        check_choice(scheme, "scheme", SCHEMES)
        if isinstance(probes, str):
            check_choice(probes, "probes, unless it is a number,", ("exact",))
        self.scheme, self.probes = scheme, probes if probes in (None, "exact") else as_count(probes, "probes")

    def forward(self, model: HybridSDE | SPOpInfLayer, batch: Windows) -> Tensor:
        model, states, dt = as_hybrid(model), batch.states, batch.dt[..., None]
        steps, signals = len(dt), model.signals.over_steps(drive_of(model, batch))
        if self.scheme == "euler":
            drift, contraction = drift_under(model, states[:-1], signals), states.new_zeros(())
        else:
            drifts, divergence = self._drift_and_divergence(model, batch, signals)
            drift = _sum_of_ends(drifts, steps) / 2
            contraction = _levelled(dt / 4 * _sum_of_ends(divergence, steps))
        amplitude = amplitude_under(model, states[:-1], signals)
        deviation = (amplitude.abs() * dt.sqrt()).maximum(LEAST_NOISE * batch.spread)
        scores = (states.diff(dim=0) - drift * dt) / deviation
        if model.layer.noise == "full":
            mixing = noise_mixing(model, scores.dtype)
            pivots = mixing.diagonal().abs().clamp(min=math.sqrt(LEAST_NOISE))
            mixing = mixing.tril(-1) + pivots.copysign(mixing.diagonal().detach()).diag()
            with full_precision(scores.device):
                scores = torch.linalg.solve_triangular(mixing.T, scores, upper=True, left=False)
            deviation = deviation * pivots
        return (scores.square() / 2 + deviation.log() + contraction).mean() + math.log(2 * math.pi) / 2

    def _drift_and_divergence(self, model: HybridSDE, batch: Windows, signals: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the drift at the steps' starts and then their ends, and terms that sum to its divergence there.

        Without signals one step's end is the next one's start, so each snapshot comes once.
        """
        states, probes = batch.states, self.probes if self.training else "exact"
        if signals is not None:
            states, signals = torch.cat([states[:-1], states[1:]]), torch.cat([signals, signals])
        if not isinstance(probes, int):
            signs = _default_signs(model, states, len(batch.dt)) if probes is None else None
            return drift_and_slopes(model, states, _eager_slopes, signs, signals)
        if is_built_in(model):
            return drift_and_slopes(model, states, _eager_slopes, probes, signals)
        signs = states.new_empty(*states.shape[:-1], probes, model.dim).bernoulli_() * 2 - 1
        drifts, slopes = _eager_slopes(lambda rows: drift_under(model, rows, signals), states, signs / batch.spread)
        return drifts, (slopes * signs * batch.spread).mean(-2)

    def _arguments(self) -> dict[str, Any]:
        return {"scheme": self.scheme, "probes": self.probes}


def _sum_of_ends(values: Tensor, steps: int) -> Tensor:
    """Add the first `steps` rows to the last. Where they do not overlap, a sum spares the gradient its copies."""
    return values.unflatten(0, (2, steps)).sum(0) if len(values) == 2 * steps else values[:steps] + values[-steps:]


def _default_signs(model: HybridSDE, states: Tensor, steps: int) -> Tensor | None:
    """Return the probes of a built-in closure, or None where it is to be exact.

    Where each end comes apart from the starts, the starts will do: along a trajectory the ends are the same points.
    """
    if not has_built_in_network(model) or states.ndim != 3:
        return None
    return balanced_signs(states[:steps] if len(states) == 2 * steps else states)


def _levelled(contraction: Tensor) -> Tensor:
    """Return each state's term ``c = dt J_ii / 2`` of the midpoint likelihood, bounded below.

    It is the first order of ``-log(1 - c)``. Taken at its word, it pays without limit for damping, which the noise then
    grows to match. So beyond `GENTLE` it follows the logarithm, and beyond `FORGETFUL` it is flat.
    """
    strong = contraction.clamp(-FORGETFUL, -GENTLE)
    return contraction.clamp(min=-GENTLE) - ((1 - strong) / (1 + GENTLE)).log()


@torch.compiler.disable
def _eager_slopes(*arguments: Any) -> tuple[Tensor, Tensor]:
    """Call `value_and_slopes` outside `torch.compile`, whose graphs cannot be differentiated twice."""
    with torch.compiler.set_stance("force_eager"):
        return value_and_slopes(*arguments)


class RolloutLoss(Portable):
    """A loss on simulated paths. `diverged` counts the rollouts that were lost while it was in training mode."""

    def __init__(self, horizon: int, members: int, method: str, substeps: int) -> None:
        super().__init__()
        check_choice(method, "method", METHODS)
        self.horizon, self.members = as_count(horizon, "horizon"), as_count(members, "members", least=2)
        self.method, self.substeps, self.diverged = method, as_count(substeps, "substeps"), 0

    def _rollout(
        self, model: HybridSDE, start: Tensor, dt: Tensor, batch: Windows, drive: Drive
    ) -> tuple[Tensor, Tensor]:
        path, alive = rollout(model, start, dt, batch, self.method, self.substeps, drive)
        self.diverged += int((~alive[-1]).sum()) if self.training else 0
        return path, alive

    def _arguments(self) -> dict[str, Any]:
        return {"horizon": self.horizon, "members": self.members, "method": self.method, "substeps": self.substeps}


class EnergyScore(RolloutLoss):
    """The energy score ``E|X - y| - E|X - X'| / 2`` of ensemble forecasts ``X`` of the data ``y``, averaged over leads.

    The score is proper and this estimate is unbiased, so it rewards the right spread, where a squared error would drive
    the noise to zero. At each lead, a state's unit is the distance that it typically moves in that time.

    Args:
        horizon: The number of steps of the data that a forecast spans.
        members: The size of each ensemble.
        starts: The most windows of a batch to forecast.
        method: As in `simulate`, with `substeps`.
    """

    def __init__(
        self, horizon: int = 8, members: int = 4, *, starts: int = 64, method: str = "rk4", substeps: int = 1
    ) -> None:
        super().__init__(horizon, members, method, substeps)
        self.starts, self.window = as_count(starts, "starts"), self.horizon + 1

    def forward(self, model: HybridSDE | SPOpInfLayer, batch: Windows) -> Tensor:
        members, states = self.members, batch.states[: self.window]
        travel = (states[1:] - states[0]).square().mean(1).sqrt()
        unit = travel.where(travel > 0, batch.spread)[:, None, None] * math.sqrt(states.shape[-1])
        states, dt = states[:, : self.starts], batch.dt[: self.horizon, : self.starts]
        drive = drive_of(model, batch).map(lambda part: part[:, : self.starts].repeat_interleave(members, 1))
        path, alive = self._rollout(
            as_hybrid(model), states[0].repeat_interleave(members, 0), dt.repeat_interleave(members, 1), batch, drive
        )
        errors = (path.unflatten(1, (-1, members)) - states[1:, :, None]) / unit
        scores = energy_score(errors, torch.zeros_like(errors[:, :, 0]))
        return scores.where(alive.unflatten(1, (-1, members)).all(-1), LOST_SCORE).mean()

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"starts": self.starts}


class LongRunStatistics(RolloutLoss):
    """The squared error of the model's long-run mean and covariance, in standardised states.

    One ensemble runs on from each training step to the next, so it samples the model's own climate, while gradients
    reach back only `horizon` steps and never meet the blow-up of a long chaotic path. The errors of its two halves are
    multiplied: squaring one error would also punish sampling noise, and so variance. The value can thus dip below zero,
    though not below -1. In evaluation mode a new ensemble starts from the data, so that all models are scored alike.

    Args:
        horizon: The number of steps by which each call advances the ensemble.
        members: Its size. A member that diverges starts again from the data.
        dt: The step. Default: the data's, or for RK4 on finely sampled data the longest that resolves the model. An
            ensemble that barely moves between updates answers them late, and training then overshoots.
        method: As in `simulate`, with `substeps`.
    """

    window = 2

    def __init__(
        self, horizon: int = 16, members: int = 128, *, dt: float | None = None, method: str = "rk4", substeps: int = 1
    ) -> None:
        super().__init__(horizon, members, method, substeps)
        self.dt = None if dt is None else as_positive(dt, "dt")
        self._ensemble: tuple[Tensor, Tensor] | None = None  # its states and their times

    def forward(self, model: HybridSDE | SPOpInfLayer, batch: Windows) -> Tensor:
        require_no_inputs(model)
        model, times = as_hybrid(model), drive_of(model, batch).times
        chosen = torch.arange(self.members, device=batch.dt.device) % batch.states.shape[1]
        data = batch.states[0, chosen]
        dt = data.new_full((self.horizon, self.members), self.dt or self._step(model, batch))
        data_clock = torch.zeros_like(dt[0]) if times is None else times[0, chosen]

        def advance(states: Tensor, clock: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            path, alive = self._rollout(model, states, dt, batch, Drive(None, None if times is None else clock[None]))
            return path[-1].where(alive[-1, :, None], data), (clock + dt.sum(0)).where(alive[-1], data_clock), alive[-1]

        running = self._ensemble if self.training else None
        states, clock = (data, data_clock) if running is None else (running[0].to(data), running[1].to(data_clock))
        with torch.no_grad():
            for _ in range(SPIN_UP if running is None else 0):
                states, clock, _ = advance(states, clock)
        states, clock, alive = advance(states, clock)
        if self.training:
            self._ensemble = states.detach(), clock

        spread = batch.spread
        target, errors = batch.covariance / spread / spread[:, None], []
        for half in ((states - batch.mean) / spread).tensor_split(2):
            errors.append(torch.cat([half.mean(0)[None], half.T @ half / len(half) - target]))
        product = (errors[0] * errors[1]).sum() / len(spread)
        # Halves that err in opposite ways would be rewarded without limit, so a deep dip is reflected.
        return product.maximum(-2 * DEEPEST_DIP - product) + LOST_SCORE * (~alive).to(spread.dtype).mean()

    def _step(self, model: HybridSDE, batch: Windows) -> float:
        step = float(batch.dt.mean())
        travel = float((batch.states.diff(dim=0) / batch.spread).square().mean((0, 1)).max().sqrt())
        if self.method != "rk4" or not 0 < travel < STRIDE:
            return step
        longest = step * STRIDE / travel
        return max(step, longest / model.layer.suggest_substeps(batch.states[0], longest))

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"dt": self.dt}
