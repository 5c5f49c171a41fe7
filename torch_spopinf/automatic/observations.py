"""One call from noisy sensors with gaps to a model: the stages of its learning, and the fit that each repeats."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import fields
from functools import partial
from typing import Any

import torch

from torch_spopinf._progress import progress
from torch_spopinf._tensors import as_count, check_choice
from torch_spopinf.assimilation.analysis import Analysis
from torch_spopinf.assimilation.assimilate import member_count, number_of, require_model, warned
from torch_spopinf.assimilation.guess import first_guess
from torch_spopinf.assimilation.learning import LAG, PILOT, Learner, Refit, Round, undone_on_failure
from torch_spopinf.assimilation.noise import given_variance, roughness
from torch_spopinf.assimilation.observations import Observations, as_records
from torch_spopinf.data.record import Record
from torch_spopinf.errors import SPOpInfError, option, quietly
from torch_spopinf.estimation.options import Options
from torch_spopinf.integration.brownian import Seed
from torch_spopinf.nn.calls.calling import evaluating
from torch_spopinf.nn.calls.matching import UNSTATED
from torch_spopinf.nn.calls.sites import checked_source, note_source
from torch_spopinf.nn.models.base_layer import find_layer, layer_of
from torch_spopinf.nn.models.model import Model
from torch_spopinf.tuning.candidates import flow_is_affordable
from torch_spopinf.tuning.fitter import CAREFUL, REFUSALS
from torch_spopinf.typing import ArrayLike, StateFunction, Times, Trajectories

NETWORK_ROUNDS = 3
READINGS_A_COEFFICIENT = 5


@torch.no_grad()
def fit_to_observations(
    model: Model,
    y: Trajectories,
    dt: float | None = None,
    *,
    noise: ArrayLike | None = None,
    operator: ArrayLike | StateFunction | None = None,
    sensors: ArrayLike | None = None,
    members: int | None = None,
    lag: int | None = None,
    rounds: int = 20,
    u: ArrayLike | None = None,
    t0: Times = UNSTATED,
    seed: Seed = None,
    **options: Any,
) -> Analysis:
    """Fit a model in place to noisy sensors with gaps.

    It alternates an ensemble smoother with the closed-form fit, which is a form of expectation–maximisation. The
    model's noise is told apart from the sensors' noise. Any network is then trained on the smoothed states, with logs
    in ``lightning_logs/``, and is kept if the observations become more likely. If the call fails or is interrupted, the
    model is restored.

    Args:
        model: A layer, a hybrid or a memory. Its earlier coefficients are replaced. They are the start only if
            `operator` is a function.
        y: The observations ``(time, p)``, with NaN wherever nothing was seen. It may be a list of such records, from
            the same sensors and at the same step.
        dt: The step between rows. Irregular times are rounded to it. Default: from the times of `y`, or else the step
            of the model.
        noise: The standard deviation of the sensors' errors: one number, or one for each column of `y`. The errors are
            taken to be independent and white. Default: estimated.
        operator: What the sensors see. Give a list of states by number or name, a matrix ``(p, r)``, or a function from
            rows ``(n, r)`` to ``(n, p)``. Default: the states that the columns name, or else all states.
        sensors: For a model with a basis, the points of the field that the sensors see. Give flat indices ``(p,)``, or
            ``(p, axes)``. The variance that the basis leaves out there is added to the noise.
        members: The size of the ensemble. Default: from 64 to 512, by the size of the model, and 32 on a lattice.
        lag: The number of later steps that the smoother uses. Default: eight times the usual number of steps between
            observations.
        rounds: The largest number of rounds in each stage. A stage ends earlier once the likelihood stops rising.
        u: The inputs, with one row for each row of `y`. For a list of records, give a list.
        t0: The time of the first row of `y`, which sets the phase of a season. For a list of records, give a list.
        seed: A number or a ``torch.Generator`` for the noise. Default: torch's global generator.
        **options: Keywords of the layer's ``fit``, such as ``shrinkage``. The scheme defaults to ``"flow"`` if that is
            affordable, and otherwise to ``"midpoint"``.

    Returns:
        The `Analysis` of the last record under the fitted model.

    Raises:
        DataError: If a state is never determined by the sensors, or is seen under ten times.
        SPOpInfError: If an option is not valid.
    """
    require_model(model)
    if find_layer(model) is None:
        raise SPOpInfError(f"A {type(model).__name__} has no layer to fit. Pass a layer, a hybrid or a memory.")
    _check_options(options)
    rounds, base = as_count(rounds, "rounds"), getattr(model, "base", model)
    source = None
    if model.lattice is not None and operator is None:  # named fields set the layer's channels and axes
        source = checked_source(y, model.lattice)
    with undone_on_failure(model):
        note_source(layer_of(model), source)
        observed = as_records(base, y, dt, operator, sensors, u, t0)
    lag = LAG * observed.usual_gap() if lag is None else as_count(lag, "lag", least=0)
    members, seed = member_count(model, members, observed, lag), number_of(seed)
    with undone_on_failure(model), evaluating(model, operator), quietly(), progress("Learning", unit="round") as bar:
        learner = Learner(observed, members, lag, seed, noise is None, bar.update)
        # Fits to the mean find the drift in a few rounds. They understate the noise, and would mislead a memory.
        best = _first_round(learner, base, noise, options)
        best = learner.climbed(base, best, partial(_refit, base, options), rounds, exact=False)
        best = learner.judged(base, best.variance, pilot=PILOT)._replace(warnings=best.warnings)
        refit = partial(_refit, model, options)
        if model.discrete_time:
            best = _first_memory(learner, model, best, refit, rounds)
        best = learner.climbed(model, best, refit, rounds, exact=True, pilot=PILOT)
        if _has_network(model):
            best = learner.climbed(
                model, best, partial(_train, model, seed, best.warnings), NETWORK_ROUNDS, best.exact, PILOT
            )
        analysis = learner.finished(model, best.variance)
    analysis.warnings += [*_too_few_readings(model, observed), *best.warnings]
    if learner.refusal:
        analysis.warnings.append(f"A stage of the learning ended early, so the model may be poor. {learner.refusal}")
    _start_from_last_reading(model, analysis)
    model.notes = f"Learned from observations whose noise is {analysis.describe_noise()}."
    return warned(analysis)


def _too_few_readings(model: Model, observed: Observations) -> Iterator[str]:
    """The fit cannot tell, since the smoother gives it every state at every step."""
    readings, coefficients = int(observed.values.isfinite().sum()), layer_of(model).coefficient_count()
    if readings < READINGS_A_COEFFICIENT * coefficients:
        yield (
            f"There are only {readings:,} readings for {coefficients:,} coefficients, so the model may fit them well "
            f"and still be wrong. Add data, or regularise with {option('shrinkage')}."
        )


def _start_from_last_reading(model: Model, analysis: Analysis) -> None:
    """The fit may have ended earlier, before a long gap. A memory that keeps a past of its own stays with that."""
    layer, observed = layer_of(model), analysis.observed
    if model.initial_state is layer.initial_state:
        last = int(observed.values.isfinite().any(1).nonzero()[-1])
        layer.initial_state = analysis.mean[last].to("cpu", copy=True)
        if (times := observed.drive.after(last, observed.dt).times) is not None:
            layer.initial_time = float(times)


def _check_options(options: dict[str, Any]) -> None:
    """Raise now for what a later round's fit would refuse. The smoother has taken the sensors' noise out by then."""
    known = [each.name for each in fields(Options) if each.name != "observation_noise"]
    for name in options:
        check_choice(name, "A further keyword", [*known, "standardize"])
    Options(**{name: value for name, value in options.items() if name in known})


def _first_round(learner: Learner, model: Model, noise: Any, options: dict[str, Any]) -> Round:
    observed = learner.observed
    variance = roughness(observed, model.lattice) if noise is None else given_variance(noise, observed, model)
    warnings = []
    if (guess := first_guess(model, observed)) is not None:
        warnings = _refit(model, options | {"scheme": "midpoint"}, learner.record(model, guess))
    elif not layer_of(model).fitted:
        raise SPOpInfError(
            "Learning starts from the states that the sensors suggest, and operator is a function, which cannot be "
            "inverted. Give it as a matrix, or fit the model to a rough guess of the states first."
        )
    return learner.judged(model, variance)._replace(warnings=warnings)


def _first_memory(learner: Learner, model: Any, best: Round, refit: Refit, rounds: int) -> Round:
    """Return the first round of a memory, after the `best` of its base.

    A base without memory explains a smooth signal best if the sensors have almost no noise. A memory that is fitted
    from there takes their noise for a part of the signal, and never gives it back. So it starts from the most noise
    that the record allows, and comes down by the small steps of expectation-maximisation alone.
    """
    if not learner.estimates_noise:
        return learner.following(model, best, refit, exact=True, pilot=PILOT)
    noisiest = learner.judged(model.base, roughness(learner.observed, model.lattice))
    return learner.climbed(model, learner.following(model, noisiest, refit, exact=True, pilot=0), refit, rounds, True)


def _refit(model: Any, options: dict[str, Any], record: Record) -> list[str]:
    """Fit all that has a closed form, and return the fit's warnings.

    Copies of the same transitions must not outweigh a penalty.
    """
    layer, copies = layer_of(model), record.runs[0].states.shape[1]
    width = layer.kept.shape[1] if layer.lattice is None else 0
    affordable = flow_is_affordable(record.count(), layer.channels, width, layer.lattice, getattr(layer, "reach", 0))
    if affordable and "scheme" not in options:
        with suppress(*REFUSALS):  # the flow of a rough fit can overflow
            return _refit(model, options | {"scheme": "flow"}, record)
    options = CAREFUL | {"scheme": "midpoint"} | options
    options |= {"shrinkage": copies * options["shrinkage"]} if options.get("shrinkage") else {}
    result = layer.fit(record, **options)
    if (closure := model.named_parts().get("closure")) is not None:
        result = layer.refit(
            record, closure=closure, **{name: value for name, value in options.items() if name != "standardize"}
        )
    if model.discrete_time:
        model.fit(record)
    return list(result.warnings)


def _has_network(model: Model) -> bool:
    roles = ("network",) if model.discrete_time else ("closure", "diffusion")
    parts = [part for role, part in model.named_parts().items() if role in roles and isinstance(part, torch.nn.Module)]
    return any(parameter.requires_grad for part in parts for parameter in part.parameters())


def _train(model: Model, seed: int, warnings: Sequence[str], record: Record) -> list[str]:
    """Train the networks. The layer's fit, with its `warnings`, still stands."""
    from torch_spopinf.automatic.unattended import train_network  # Lightning takes seconds to import

    train_network(model.train(), record, seed, thorough=True)  # a short run stops before it finds a faint term
    model.eval()
    return list(warnings)
