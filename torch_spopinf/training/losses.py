"""Losses: each maps a model and a batch of `Windows` to a number whose gradient does not depend on the data's units."""

import math
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_spopinf._devices import full_precision
from torch_spopinf._tensors import as_count, as_positive, check_choice, check_flag
from torch_spopinf.analysis.scores import energy_score
from torch_spopinf.data.drives import require_inputs
from torch_spopinf.errors import DataError, SPOpInfError
from torch_spopinf.integration import stepper
from torch_spopinf.integration.sde import METHODS
from torch_spopinf.integration.stepper import State
from torch_spopinf.nn.calls.autodiff import value_and_jacobian
from torch_spopinf.nn.files.portable import portable
from torch_spopinf.nn.models.base_layer import find_layer
from torch_spopinf.nn.models.hybrid import HybridSDE, amplitude_under, as_hybrid, noise_mixing
from torch_spopinf.nn.models.jacobians import drift_and_diagonal, has_built_in_network, has_closed_form
from torch_spopinf.nn.models.layer import SPOpInfLayer
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.protocol import schedule_for
from torch_spopinf.nn.models.sde import drift_under
from torch_spopinf.structure.lattice import at_every_site, by_site
from torch_spopinf.structure.signals import NO_DRIVE, Drive
from torch_spopinf.training.rollout import rollout
from torch_spopinf.training.signs import balanced_signs
from torch_spopinf.training.windows import Windows

SCHEMES = ("euler", "midpoint")
LEAST_NOISE = 1e-12  # in standard deviations of the state over one step
FEW_STATES = 4  # the exact divergence of a user's code takes a backward pass a state, which is slow beyond these
GENTLE = 0.25  # up to this damping ``-dt J_ii / 2``, the divergence stands in well for the log-determinant
FORGETFUL = 1.0  # at this damping a midpoint step forgets the state altogether, so more explains nothing
DEEPEST_DIP = 1.0  # sampling noise seldom takes the statistics loss this far below zero
LOST_SCORE = 10.0  # the energy score of a diverged forecast; one that never moves scores about 1
STRIDE = 0.25  # standard deviations that the fastest state may move in one step of a long run
LOG_LEADS = 4  # of a logarithmic energy score: the horizon, half of it, and so on
EXACT = 1e-9  # in standard deviations: a score that cannot be bettered, which bounds its logarithm
SPIN_UP = 10  # horizons that a new long run takes to forget its start


def drive_of(model: Model, batch: Windows) -> Drive:
    """Return a batch's drive, if it has what the model's signals need."""
    require_inputs(batch.drive.inputs is not None, model.inputs)
    if model.period is not None and batch.drive.times is None:
        raise DataError("The model has a season, but the windows carry no times. Give the data module t0=...")
    return batch.drive if model.signals else NO_DRIVE


def require_drift(model: Model) -> None:
    """Raise if a model has no likelihood of one step to train on."""
    if model.discrete_time:
        raise SPOpInfError(
            "The likelihood of one step teaches a memory's network to forecast worse. Leave out loss, or combine "
            '"energy_score" and "statistics".'
        )


def require_no_inputs(model: Model) -> None:
    """Raise if a model's long run would need more inputs than a window holds."""
    if model.inputs:
        raise SPOpInfError(
            'The "statistics" loss runs on beyond the windows, where there are no inputs. Train on "energy_score" or '
            '"likelihood", and calibrate afterwards.'
        )


def observation_sigma(model: Model) -> Tensor | None:
    """Return the observation noise ``(r,)`` that an SDE's fit told apart from its own. A memory's noise includes it."""
    layer = None if model.discrete_time else find_layer(model)
    sigma = None if layer is None else layer.observation_sigma
    return sigma if sigma is not None and sigma.any() else None


def _observed(model: Model, states: Tensor) -> Tensor:
    sigma = observation_sigma(model)
    return states if sigma is None else states + sigma.to(states) * torch.randn_like(states)


@portable
class Likelihood(nn.Module):
    """The negative log-likelihood of one step, for each step and state. This is what `SPOpInfLayer.fit` minimises.

    Args:
        scheme: ``"euler"`` takes the drift at the start of a step. ``"midpoint"`` averages it over both ends, and adds
            ``dt div f / 2``. Its reward for strong damping levels off, so that the loss is bounded below. Both take the
            noise at the start of the step.
        probes: How training computes the divergence of a network. ``"exact"`` estimates nothing. A number estimates it
            from that many random probes. Default: one probe for each step, except that your own code is exact up to
            four states. In evaluation mode the divergence is always exact.
    """

    window = 2

    def __init__(self, scheme: str = "euler", *, probes: int | Literal["exact"] | None = None) -> None:
        super().__init__()
        check_choice(scheme, "scheme", SCHEMES)
        if isinstance(probes, str):
            check_choice(probes, "probes, unless it is a number,", ("exact",))
        self.scheme = scheme
        self.probes = probes if probes in (None, "exact") else as_count(probes, "probes")

    def forward(self, model: HybridSDE | SPOpInfLayer, batch: Windows) -> Tensor:
        """Evaluate the loss.

        Args:
            model: The model that is being trained.
            batch: Windows of the data, each with at least two snapshots.

        Returns:
            The loss, as a scalar.
        """
        require_drift(model)
        model = as_hybrid(model)
        states = batch.states
        dt = batch.dt[..., None]
        steps = len(dt)
        signals = model.signals.over_steps(drive_of(model, batch))
        if self.scheme == "euler":
            drift = drift_under(model, states[:-1], signals)
            contraction = states.new_zeros(())
        else:
            on_sites = model.lattice is not None
            drifts, divergence = (
                _on_sites(model, states) if on_sites else self._drift_and_divergence(model, batch, signals)
            )
            drift = _sum_of_ends(drifts, steps) / 2
            contraction = _levelled(dt / 4 * _sum_of_ends(divergence, steps))
        amplitude = amplitude_under(model, states[:-1], signals)
        deviation = (amplitude.abs() * dt.sqrt()).maximum(LEAST_NOISE * batch.spread)
        scores = (states.diff(dim=0) - drift * dt) / deviation
        if model.layer.noise == "full" and model.lattice is None:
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
        states = batch.states
        probes = self.probes if self.training else "exact"
        if signals is not None:
            states = torch.cat([states[:-1], states[1:]])
            signals = torch.cat([signals, signals])
        if not isinstance(probes, int):
            signs = _default_signs(model, states, len(batch.dt)) if probes is None else None
            spread = batch.spread if model.dim > FEW_STATES else None
            return drift_and_diagonal(model, states, _eager_jacobian, signs, signals, spread)
        if has_closed_form(model):
            return drift_and_diagonal(model, states, _eager_jacobian, probes, signals)
        signs = states.new_empty(*states.shape[:-1], probes, model.dim).bernoulli_() * 2 - 1
        drifts, products = _eager_jacobian(lambda rows: drift_under(model, rows, signals), states, signs / batch.spread)
        return drifts, (products * signs * batch.spread).mean(-2)

    def _arguments(self) -> dict[str, Any]:
        return {"scheme": self.scheme, "probes": self.probes}


def _on_sites(model: HybridSDE, states: Tensor) -> tuple[Tensor, Tensor]:
    """Return the drift on a lattice, and each channel's mean share of its divergence, from one probe of every site.

    The probe has the correlations of the noise, which moves a site's neighbours along with it.
    """
    sigma = at_every_site(model.layer.sigma.detach(), model.dim).clamp(min=torch.finfo(states.dtype).tiny ** 0.25)
    with torch.no_grad():
        kicks = model.layer.g_prod(states.new_zeros(()), states, torch.empty_like(states).bernoulli_() * 2 - 1)
    drifts, products = _eager_jacobian(model, states, (kicks / sigma.square())[..., None, :])
    return drifts, at_every_site(by_site(products[..., 0, :] * kicks, model.channels).mean(-2), model.dim)


def _sum_of_ends(values: Tensor, steps: int) -> Tensor:
    """Add the first `steps` rows to the last. Where they do not overlap, a sum spares the gradient its copies."""
    return values.unflatten(0, (2, steps)).sum(0) if len(values) == 2 * steps else values[:steps] + values[-steps:]


def _default_signs(model: HybridSDE, states: Tensor, steps: int) -> Tensor | None:
    """Return the probes of the networks, or None where they are to be exact.

    Where each end comes apart from the starts, the starts will do: along a trajectory the ends are the same points.
    """
    slow = not has_closed_form(model) and model.dim > FEW_STATES
    if not (slow or has_built_in_network(model)) or states.ndim != 3:
        return None
    probed = states[:steps] if len(states) == 2 * steps else states
    signs = balanced_signs(probed)
    return torch.empty_like(probed).flatten(0, 1).bernoulli_() * 2 - 1 if signs is None and slow else signs


def _levelled(contraction: Tensor) -> Tensor:
    """Return each state's term ``c = dt J_ii / 2`` of the midpoint likelihood, bounded below.

    It is the first order of ``-log(1 - c)``. Taken at its word, it pays without limit for damping, which the noise then
    grows to match. So beyond `GENTLE` it follows the logarithm, and beyond `FORGETFUL` it is flat.
    """
    strong = contraction.clamp(-FORGETFUL, -GENTLE)
    return contraction.clamp(min=-GENTLE) - ((1 - strong) / (1 + GENTLE)).log()


@torch.compiler.disable
def _eager_jacobian(*arguments: Any) -> tuple[Tensor, Tensor]:
    """Call `value_and_jacobian` outside `torch.compile`, whose graphs cannot be differentiated twice."""
    with torch.compiler.set_stance("force_eager"):
        return value_and_jacobian(*arguments)


class RolloutLoss(nn.Module):
    """A loss on simulated paths. `diverged` counts the rollouts that were lost while it was in training mode."""

    def __init__(self, horizon: int, members: int, method: str, substeps: int) -> None:
        super().__init__()
        check_choice(method, "method", METHODS)
        self.horizon = as_count(horizon, "horizon")
        self.members = as_count(members, "members", least=2)
        self.method = method
        self.substeps = as_count(substeps, "substeps")
        self.diverged = 0

    def _rollout(
        self, model: Model, state: State, dt: Tensor, batch: Windows, drive: Drive
    ) -> tuple[Tensor, Tensor, State]:
        path, alive, state = rollout(model, state, dt, batch, self.method, self.substeps, drive)
        self.diverged += int((~alive[-1]).sum()) if self.training else 0
        return path, alive, state

    def _arguments(self) -> dict[str, Any]:
        return {"horizon": self.horizon, "members": self.members, "method": self.method, "substeps": self.substeps}


@portable
class EnergyScore(RolloutLoss):
    """The energy score of ensemble forecasts of the data, averaged over the leads.

    The score ``E|X - y| - E|X - X'| / 2`` is proper, so it rewards the right spread. A squared error would drive the
    noise to zero instead. At each lead, the unit of a state is the distance that it typically moves in that time. If
    the layer was fitted with observation noise, each member gets such noise at both ends.

    Args:
        horizon: The number of steps of the data that a forecast spans.
        members: The size of each ensemble.
        starts: The largest number of windows of a batch to forecast.
        method: ``"rk4"``, ``"euler"`` or ``"exponential"``, as in `Model.simulate`.
        substeps: The number of parts in which each step is taken.
        log: Whether to take the mean logarithm of the score at four leads, in standardised states. That keeps the
            gradient large however good the forecasts get. Default: True for a memory, and otherwise False.
    """

    former_names = ("MemoryForecasts",)
    log: bool | None = None

    def __init__(
        self,
        horizon: int = 8,
        members: int = 4,
        *,
        starts: int = 64,
        method: str = "rk4",
        substeps: int = 1,
        log: bool | None = None,
    ) -> None:
        super().__init__(horizon, members, method, substeps)
        check_flag(log or False, "log")
        self.starts = as_count(starts, "starts")
        self.log = log

    @property
    def window(self) -> int:
        """The number of snapshots that the loss needs in a window."""
        return self.horizon + 1

    def takes_log(self, model: Model) -> bool:
        """Resolve the default of ``log``.

        Args:
            model: The model that is being trained.

        Returns:
            Whether the loss is a logarithm for this model.
        """
        return model.discrete_time if self.log is None else self.log

    def forward(self, model: Model, batch: Windows) -> Tensor:
        """Evaluate the loss.

        Args:
            model: The model that is being trained.
            batch: Windows of the data, each with the model's history and `horizon` further snapshots.

        Returns:
            The loss, as a scalar.
        """
        past = model.history_length
        members = self.members
        starts = slice(self.starts)
        if len(batch.states) < past + self.horizon:
            raise DataError(f"The windows have {len(batch.states)} snapshots. Give window={past + self.horizon}.")
        state, drive = _start(model, batch, starts)
        dt = batch.dt[past - 1 :][: self.horizon, starts].repeat_interleave(members, 1)
        snapshots, *rest = stepper.repeated(state, members)
        path, alive, _ = self._rollout(model, (_observed(model, snapshots), *rest), dt, batch, drive.repeated(members))
        log = self.takes_log(model)
        states = batch.states[past - 1 : past + self.horizon]
        leads = sorted({math.ceil(self.horizon / 2**n) - 1 for n in range(LOG_LEADS)}) if log else slice(None)
        unit = (batch.spread if log else _travel(states, batch.spread)[:, None, None]) * math.sqrt(model.dim)
        errors = (_observed(model, path[leads]).unflatten(1, (-1, members)) - states[1:][leads][:, starts, None]) / unit
        scores = energy_score(errors, torch.zeros_like(errors[:, :, 0]))
        scores = scores.where(alive[leads].unflatten(1, (-1, members)).all(-1), LOST_SCORE)
        return (scores.mean(1).clamp(min=0) + EXACT).log().mean() if log else scores.mean()

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"starts": self.starts} | ({} if self.log is None else {"log": self.log})


def _travel(states: Tensor, spread: Tensor) -> Tensor:
    """Return how far each state typically moves from the start of windows to each later snapshot."""
    travel = (states[1:] - states[0]).square().mean(1).sqrt()
    return travel.where(travel > 0, spread)


def _start(model: Model, batch: Windows, chosen: slice | Tensor) -> tuple[State, Drive]:
    """Return the state after the history with which some windows open, and their drive from there on."""
    past = model.history_length
    drive = drive_of(model, batch).at(slice(None), chosen)
    return model.make_state(batch.states[:past, chosen], drive.at(slice(past))), drive.at(slice(past - 1, None))


def _errors_of(model: Model, scores: Tensor, batch: Windows, whole: bool) -> Tensor:
    """Return the errors of standardised states ``(n, r)`` in mean and variance, or in the `whole` covariance.

    On a lattice they are the channels' means and variances, pooled over the sites.
    """
    spread = batch.spread
    if whole and model.lattice is None and batch.covariance.ndim > 1:
        excess = scores.T @ scores / len(scores) - batch.covariance / spread / spread[:, None]
        return torch.cat([scores.mean(0), excess.flatten()])
    errors = torch.stack([scores.mean(0), scores.square().mean(0) - batch.variance / spread.square()])
    return by_site(errors, model.channels).mean(1).flatten()


@portable
class LongRunStatistics(RolloutLoss):
    """The squared error of the model's long-run mean and covariance, in standardised states.

    One ensemble runs on from each training step to the next, so it samples the model's own long run. Gradients reach
    back only `horizon` steps, so they never blow up along a chaotic path. In evaluation mode a new ensemble starts from
    the data, so that all models are scored alike.

    The loss multiplies the errors of the two halves of the ensemble, since squaring one error would also punish
    sampling noise. It can therefore dip below zero, but not below -1. It says nothing about the dynamics, so combine it
    with another loss.

    Args:
        horizon: The number of steps by which each call advances the ensemble.
        members: The size of the ensemble. A member that diverges starts again from the data.
        dt: The step. Default: the step of the data. For RK4 on finely sampled data, it is the longest step that
            resolves the model, since training overshoots if the ensemble barely moves between updates.
        method: ``"rk4"``, ``"euler"`` or ``"exponential"``, as in `Model.simulate`.
        substeps: The number of parts in which each step is taken.
        steer_only: Whether the loss only keeps training from drifting. It then holds only the means and the variances.
            It is also zero in validation, where its noise would hide the differences between forecasts. Default: True
            for a memory, and otherwise False.
    """

    former_names = ("MemoryStatistics",)
    window = 2
    dt: float | None = None
    steer_only: bool | None = None
    _carried: tuple[State, Tensor | None] | None = None  # the ensemble, and its times (1, members)

    def __init__(
        self,
        horizon: int = 16,
        members: int = 128,
        *,
        dt: float | None = None,
        method: str = "rk4",
        substeps: int = 1,
        steer_only: bool | None = None,
    ) -> None:
        super().__init__(horizon, members, method, substeps)
        check_flag(steer_only or False, "steer_only")
        self.dt = None if dt is None else as_positive(dt, "dt")
        self.steer_only = steer_only

    def forward(self, model: Model, batch: Windows) -> Tensor:
        """Evaluate the loss.

        Args:
            model: The model that is being trained.
            batch: Windows of the data, each with the statistics of the data.

        Returns:
            The loss, as a scalar.
        """
        require_no_inputs(model)
        steer_only = model.discrete_time if self.steer_only is None else self.steer_only
        if steer_only and not self.training:
            return batch.mean.new_zeros(())
        states, alive = self._run_on(model, batch)
        spread = batch.spread
        errors = []
        for half in ((_observed(model, states) - batch.mean) / spread).tensor_split(2):
            errors.append(_errors_of(model, half, batch, whole=not steer_only))
        product = errors[0] @ errors[1] / model.channels
        # Halves that err in opposite ways would be rewarded without limit, so a deep dip is reflected.
        return product.maximum(-2 * DEEPEST_DIP - product) + LOST_SCORE * (~alive).to(spread.dtype).mean()

    def ensemble(self) -> tuple[State, Tensor | None] | None:
        """Save the running ensemble, for a checkpoint.

        Returns:
            Its state and its times, or None if it has not started.
        """
        return self._carried and (tuple(self._carried[0]), self._carried[1])

    def go_on_from(self, ensemble: tuple[State, Tensor | None] | None) -> None:
        """Resume the running ensemble.

        Args:
            ensemble: What `ensemble` returned.
        """
        self._carried = ensemble

    def _run_on(self, model: Model, batch: Windows) -> tuple[Tensor, Tensor]:
        """Advance the ensemble by a horizon. Return its snapshots, and the mask of the members that were not lost."""
        with torch.no_grad():
            chosen = torch.arange(self.members, device=batch.dt.device) % batch.states.shape[1]
            fresh, drive = _start(model, batch, chosen)
        step = self._step(model, batch)
        fresh_clock = drive.at(slice(1)).times
        dt = batch.dt.new_full((self.horizon, self.members), step)
        running = self._carried if self.training else None
        state, clock = running or (fresh, fresh_clock)
        for left in range(SPIN_UP if running is None else 0, -1, -1):
            with torch.set_grad_enabled(torch.is_grad_enabled() and not left):
                state = tuple(None if part is None else part.to(dt.device) for part in state)
                path, alive, state = self._rollout(model, state, dt, batch, Drive(None, clock))
            state = stepper.where(alive[-1], state, fresh)
            if clock is not None and fresh_clock is not None:
                clock = (clock.to(dt) + self.horizon * step).where(alive[-1], fresh_clock)
        if self.training:
            self._carried = state, clock
        return path[-1].where(alive[-1, :, None], fresh[0]), alive[-1]

    def _step(self, model: Model, batch: Windows) -> float:
        if self.dt is not None or model.discrete_time:
            return schedule_for(model, 1, self.dt).step
        step = float(batch.dt.mean())
        travel = float((batch.states.diff(dim=0) / batch.spread).square().mean((0, 1)).max().sqrt())
        if self.method != "rk4" or not 0 < travel < STRIDE:
            return step
        longest = step * STRIDE / travel
        return max(step, longest / (find_layer(model) or model).suggest_substeps(batch.states[0], longest))

    def _arguments(self) -> dict[str, Any]:
        chosen = {} if self.steer_only is None else {"steer_only": self.steer_only}
        return super()._arguments() | {"dt": self.dt} | chosen


MemoryForecasts, MemoryStatistics = EnergyScore, LongRunStatistics  # the names in a release's pickles
