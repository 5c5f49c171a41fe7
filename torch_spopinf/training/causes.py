"""What to say when training did harm or no good: the fault, and the cause that the model and the data show."""

from collections.abc import Iterator

from torch import nn

from torch_spopinf.analysis.climate import snapshots
from torch_spopinf.analysis.judge import BEHIND, NARROW
from torch_spopinf.data.record import Record
from torch_spopinf.nn.models.base_layer import find_layer, layer_of
from torch_spopinf.nn.models.model import Model
from torch_spopinf.training.comparison import Comparison
from torch_spopinf.training.losses import EnergyScore, Likelihood, LongRunStatistics, RolloutLoss, observation_sigma
from torch_spopinf.training.objective import Objective
from torch_spopinf.training.safeguard import Ending

BY_DEFAULT = "Leave out loss, scheme and layer_mode"


def unidentified(model: Model, held: set[nn.Parameter]) -> Iterator[str]:
    """Yield a warning if a known drift learns beside a closure, which can take over any share of it."""

    def learns(part: object) -> bool:
        return isinstance(part, nn.Module) and any(
            each.requires_grad and each not in held for each in part.parameters()
        )

    parts = model.named_parts()
    if learns(parts.get("known drift")) and learns(parts.get("closure")):
        yield (
            "The known drift has parameters that train beside the closure, so the split between the two is not "
            "identified: only their sum is fitted, and those parameters will not be the physical ones. If they only "
            "multiply terms, give the terms to the layer as features. Otherwise train them first without the closure, "
            "and then freeze them."
        )


def harm(ending: Ending, objective: Objective) -> Iterator[str]:
    """Yield a warning for each thing that got worse. A model that the judge has chosen is at least the least bad."""
    comparison = ending.comparison
    chosen = ending.chosen
    if comparison is None:
        yield from filter(None, [ending.failure])
        return
    start = comparison.start.climate
    end = comparison.end.climate
    if chosen and comparison.has_climate and not end.faithful:
        yield (
            f"No stage of training and no calibration kept the record's climate: in a long run {end.describe()}. "
            "The record is too short for that, or not stationary, so use the model for forecasts alone."
        )
    if chosen and comparison.forecasts_worse and comparison.forecast_ratio > BEHIND:
        yield (
            f"To keep the climate, the model forecasts {comparison.forecast_ratio - 1:.0%} worse than its start, in "
            f"whose long run {start.describe()}."
        )
    if not chosen and comparison.forecasts_worse:
        yield (
            f"Training made the forecasts worse: their energy score {comparison.reach} is "
            f"{comparison.forecast_ratio:.2f} of the starting model's. {_why_worse(comparison, objective)}"
        )
    if not chosen and comparison.long_run_worse:
        cause = (
            "The statistics loss was too weak or too brief to hold it. Calibrate the model."
            if objective.has(LongRunStatistics)
            else f"No term of the loss sees the long run. {_way_to_rollouts(objective)}, or calibrate the model."
        )
        yield (
            f"Training made the long run worse: {end.describe()}. As for the starting model, {start.describe()}. "
            + cause
        )


def no_gain(model: Model, record: Record, weights: int) -> str:
    """Return the warning that no weights beat the start on validation."""
    numbers = record.count() * record.dim
    cause = (
        f"Its {weights:,} weights overfit the record's {numbers:,} numbers, so use a smaller network."
        if weights > numbers
        else "The loss finds nothing in the training part that also holds in the validation part."
    )
    return "Training never improved on the starting model's validation loss, so the model ends as it began. " + (
        _no_noise(model) or cause
    )


def wrong_likelihood(model: Model, objective: Objective) -> Iterator[str]:
    """Yield a warning if the likelihood cannot suit the model."""
    if objective.has(Likelihood) and observation_sigma(model) is not None:
        yield (
            "The layer was fitted with observation noise, which the likelihood takes for the model's own, so training "
            f"inflates sigma and the damping. {BY_DEFAULT}, and give it trajectories."
        )


def missed_stage(model: Model, steps: int) -> Iterator[str]:
    """Yield the warning that default training ended in its first stage."""
    if observation_sigma(model) is None:  # otherwise both stages train on forecasts
        yield (
            f"Training stopped after {steps:,} step{'s' * (steps != 1)}, before its stage on forecasts, so it saw only "
            "the likelihood of one step. That stage takes the last 30% of max_steps, max_epochs or max_time. Set one "
            "of them to the length that the run is to have, and leave out any callback that stops it earlier."
        )


def mishaps(model: Model, objective: Objective, record: Record, diverged: int, skipped: int) -> Iterator[str]:
    """Yield a warning of lost rollouts, and one of dropped steps."""
    if diverged:
        needed = model.suggest_substeps(snapshots(record), record.dt) if _is_finite(model) else 1
        taken = min((term.substeps for term, _ in objective.terms.values() if isinstance(term, RolloutLoss)), default=1)
        cause = (
            f"The loss takes each step in {taken} substeps, and the model needs {needed}. Give it those."
            if needed > taken
            else "The model itself blew up within the loss's horizon, as a layer from a bounded fit cannot."
        )
        yield f"In training, {diverged} rollouts diverged and were left out of the gradient. {cause}"
    if skipped:
        cause = _no_noise(model) or "The loss or a network overflowed, so check them at the data's extremes."
        yield f"In training, {skipped} steps were skipped because their gradient was not finite. {cause}"


def lost_certificate(model: Model) -> Iterator[str]:
    """Yield a warning if a layer that had one has none."""
    if layer_of(model).certificate() is None:
        yield (
            "The layer lost its certificate as its drift was trained, so the hybrid may be unbounded. To keep it, "
            'choose layer_mode="noise", or "refit" with fit_options={"bounded": True}.'
        )


def _why_worse(comparison: Comparison, objective: Objective) -> str:
    assert comparison.start.score is not None and comparison.end.score is not None
    spread = comparison.end.score.spread
    if objective.has(EnergyScore):
        return "The network has overfitted the training part, or the loss's horizon is shorter than these leads."
    if not objective.has(Likelihood):
        return f"No term of the loss sees forecasts. {BY_DEFAULT}."
    if spread < min(NARROW, comparison.start.score.spread) and objective.scheme == "euler":
        return (
            f"Its spread is {spread:.2f} of its error, since the Euler likelihood let the network learn the error of "
            'forward differences in place of the flow. Use scheme="midpoint".'
        )
    return f"The likelihood sees one step only, and a better step made worse forecasts. {_way_to_rollouts(objective)}."


def _way_to_rollouts(objective: Objective) -> str:
    if not objective.automatic:
        return BY_DEFAULT
    if objective.has(EnergyScore):
        return 'Leave keep="best", so that the model is chosen by its forecasts and its long run'
    return "The trajectories, or their held-out ends, are too short for rollouts. Give longer ones"


def _no_noise(model: Model) -> str:
    layer = find_layer(model)
    if layer is None or model.discrete_time or "diffusion" in model.named_parts() or layer.sigma.all():
        return ""
    return f"The layer's sigma is zero in some state, where no step has a likelihood. {BY_DEFAULT}, or give it a sigma."


def _is_finite(model: Model) -> bool:
    return all(parameter.isfinite().all() for parameter in model.parameters())
