"""What `autofit` chose and why, and the reasons not to trust it, in words."""

import math
from collections.abc import Iterator, Sequence
from operator import attrgetter

from torch_spopinf.analysis.climate import DRIFTING, FAITHFUL
from torch_spopinf.analysis.judge import BEHIND, NARROW, Verdict
from torch_spopinf.errors import option, wording
from torch_spopinf.estimation.findings import REDUNDANT
from torch_spopinf.nn.models.model import equation_names
from torch_spopinf.tuning.candidates import starts
from torch_spopinf.tuning.finishing import Finalist, describe_cost
from torch_spopinf.tuning.trials import PASSED_OVER, Trials

SHOWN = 8  # candidates in the table
CONSTRAINT_COSTS = 2.0  # forecasts this many times worse than without the constraint put it in doubt


def explain(trials: Trials, chosen: Finalist, accounts: Sequence[str] = ()) -> str:
    """Return the choice, the final model's figures, the `accounts` of any networks, and the best candidates."""
    task, rival = trials.task, starts(trials.task)[0]
    dropped = trials.record.count() - trials.climate.settled.count()
    name = f"the VAR of order {task.var_order}" if task.memory else "the linear Euler fit"
    name = "the simplest candidate" if task.spectral else name
    held_out = "From the first rows of held-out runs" if trials.climate.from_first_rows else "On held-out stretches"
    lines = [
        f"autofit chose: {', '.join([chosen.candidate.describe(task.dim, task.signals), *chosen.remedies])}.",
        "It compares held-out forecasts, and takes the simpler of two models within a standard error.",
        trials.climate.describe_stationarity(),
        *([_without_features(trials, chosen)] if task.features > chosen.candidate.base.features else []),
        *_mass(trials),
        *accounts,
        f"{held_out} its energy score is {_over_rival(trials, chosen):.3g} times that of {name}, at leads of "
        f"{', '.join(map(str, trials.leads))} steps.",
        *_long_run(trials, chosen),
        *_passed_over(trials),
        chosen.model.boundedness().reason,
        *([f"An opening transient of {dropped:,} transitions was not judged."] if dropped else []),
        f"The best of {len(trials.verdicts)} candidates (score: over that of {name}; spread: over the error):",
        f"  {'score':>8} {'spread':>6}  candidate",
    ]
    ranked = sorted(trials.verdicts.keys() - trials.refusals.keys(), key=lambda each: trials.verdicts[each].loss)
    for candidate in [each for n, each in enumerate(ranked) if n < SHOWN or each == chosen.candidate]:
        score, mark = trials.attempt(candidate).score, " (chosen)" * (candidate == chosen.candidate)
        assert score is not None
        ratio = math.exp(score.value - trials.attempt(rival).loss)
        lines.append(f"  {ratio:8.3g} {score.spread:6.2f}  {candidate.describe(task.dim, task.signals)}{mark}")
    return "\n".join(lines)


def caveats(trials: Trials, chosen: Finalist) -> Iterator[str]:
    """Yield the reasons not to trust the model."""
    (score, climate, scatter, *_), candidate = chosen.verdict, chosen.candidate
    assert score is not None
    fit = trials.fitter(candidate).layer(candidate.base).result
    yield from (warning for warning in fit.warnings if warning.startswith(REDUNDANT))
    if trials.climate.unsteadiness == DRIFTING:
        yield (
            "The record drifts one way to its end, so it has no climate and a long run means little. For long runs, "
            "subtract a trend from the data first. The model was chosen for its forecasts alone."
        )
    elif climate is not None and not climate.faithful:
        yield (
            "No candidate is good at both forecasts and the climate: in the chosen one's long run "
            f"{climate.describe()}. The record may be too short or not stationary. Use the model for forecasts alone, "
            "or add data."
        )
    elif scatter > FAITHFUL:
        yield (
            f"The long run is unsteady: its variance differs by {scatter:.0%} of the record's from one run to the "
            "next. Average over many runs, or add data."
        )
    if trials.task.spectral:  # which has neither a constraint to doubt nor a VAR beside it
        yield from fit.warnings
    elif not trials.task.memory:
        yield from _doubts_of_the_constraint(trials)
        if not fit.identified and not candidate.base.shrinkage:
            yield "The record does not identify every term, so the model is arbitrary away from the data."
    elif climate is not None and (ratio := _over_rival(trials, chosen)) > BEHIND:
        yield f"To keep the climate, the model forecasts {ratio - 1:.0%} worse than a VAR."
    if score.spread < NARROW:
        cause = "The record may be too short, or its parts unlike each other. Add data"
        if not trials.task.memory:
            cause = f"What the layer leaves out is not white noise. Try {option('closure', 'memory')}"
        yield (
            f"The ensembles are too sure of themselves: on held-out stretches their spread is {score.spread:.2g} of "
            f"their error. {cause}, or take the size of the errors from verify, not from the ensemble."
        )


def _long_run(trials: Trials, chosen: Finalist) -> Iterator[str]:
    """Yield what the long run shows, and what keeping it has cost."""
    score, climate = chosen.verdict.score, chosen.verdict.climate
    if score is None or climate is None:
        return
    yield f"In a long run {climate.describe()}."
    if chosen.verdict.tails is not None:
        yield chosen.verdict.tails.describe(equation_names(chosen.model))
    if chosen.cost is not None:
        yield describe_cost(chosen.cost)
    best = min((v for each, v in trials.verdicts.items() if each.base.constrained), key=attrgetter("loss"))
    ratio = math.exp(score.value - best.loss)
    if ratio > BEHIND and best.beats(Verdict(score)):
        yield f"To keep the long-run statistics, it forecasts {ratio - 1:.0%} worse than the best candidate."


def _passed_over(trials: Trials) -> list[str]:
    task = trials.task
    slow = [each.describe(task.dim, task.signals) for each, cause in trials.refusals.items() if cause == PASSED_OVER]
    return [f"Passed over, because they would take far longer than the others: {'; '.join(slow)}."] if slow else []


def _mass(trials: Trials) -> list[str]:
    if trials.task.lattice is None:
        return []
    conserved = trials.fitter.whole.form["conserve_mass"]
    return ["The record conserves mass, and so does the model." if conserved else "The model does not conserve mass."]


def _without_features(trials: Trials, chosen: Finalist) -> str:
    featured = (verdict for candidate, verdict in trials.verdicts.items() if candidate.base.features)
    if any(verdict.beats(trials.attempt(chosen.candidate)) for verdict in featured):
        return "The features were left out: they forecast better, but their long run is too far from the record's."
    return "The features were left out: they bring no clear gain."


def _doubts_of_the_constraint(trials: Trials) -> Iterator[str]:
    if trials.fitter.whole.form["constraint"] is None:
        return
    nonlinear = [each for each in trials.verdicts if each.base.quadratic and each.base.constrained]
    twin = min(nonlinear, key=lambda each: trials.verdicts[each].loss)
    free = twin.with_base(constrained=False, bounded=False)
    best = min(verdict.loss for verdict in trials.verdicts.values())
    if (ratio := math.exp(best - trials.attempt(free).loss)) > CONSTRAINT_COSTS:
        screen = (
            "" if trials.task.lattice else f"{wording('screen_constraints', '--screen')} to find the rows at fault, "
        )
        yield (
            "The data do not seem to preserve this energy: with the constraint, the held-out forecast error is "
            f"{ratio:.2g} times that without it. Use {option('constraint', None)} for the best forecasts, {screen}"
            f"or {option('standardize', True)} for states in different units."
        )


def _over_rival(trials: Trials, chosen: Finalist) -> float:
    assert chosen.verdict.score is not None
    return math.exp(chosen.verdict.score.value - trials.attempt(starts(trials.task)[0]).loss)
