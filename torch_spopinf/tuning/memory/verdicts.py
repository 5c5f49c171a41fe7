"""What the search for a memory chose and why, in words."""

import math
from collections.abc import Iterator, Sequence

from torch_spopinf.tuning.layers.judge import GOOD_BALANCE
from torch_spopinf.tuning.layers.verdicts import DRIFTS
from torch_spopinf.tuning.memory.plans import MemoryTrials, describe_lags
from torch_spopinf.tuning.memory.remedies import Made

SHOWN = 8  # plans in the table
BEHIND = 1.03  # an energy score this many times the VAR's is worth a warning
NARROW = 0.5  # so is a spread below this share of the error


def explain(trials: MemoryTrials, made: Made, accounts: Sequence[str] = ()) -> str:
    """Return the choice, the final model's figures, the `accounts` of any networks, and a table of the best plans."""
    model, rival = made.model, trials.autoregression(settled=False)
    dropped = trials.layers.record.count() - trials.layers.climate.settled.count()
    lines = [
        f"autofit chose: {', '.join([str(made.plan), *made.remedies])}. The model has {describe_lags(model.lags)}.",
        "It weighs held-out forecasts and the long run, and leaves the VAR only for a gain that is not luck.",
        *accounts,
        *_passed_over(trials, made),
        f"On held-out stretches its energy score is {math.exp(made.forecast):.3g} of the VAR's, at leads of "
        f"{', '.join(map(str, trials.leads))} steps.",
        f"In a long run its energy is {_ratio(made.climate.energy_ratio)} of the record's and its variance "
        f"{_ratio(made.climate.variance_ratio)}.",
        model.boundedness().reason,
        *([f"An opening transient of {dropped:,} transitions was not judged."] if dropped else []),
        f"The best of {len(trials.scores)} plans (forecast: energy score over the VAR's; spread: over the error):",
        f"  {'forecast':>8} {'spread':>6}  plan",
    ]
    for plan in dict.fromkeys([*sorted(trials.scores, key=trials.attempt)[:SHOWN], made.plan, rival]):
        ratio = math.exp(trials.attempt(plan) - trials.attempt(rival))
        marks = " (chosen)" * (plan == made.plan) + f" (the VAR, of order {len(rival.lags or ()) + 1})" * (
            plan == rival
        )
        lines.append(f"  {ratio:8.3g} {trials.scores[plan].spread:6.2f}  {plan}{marks}")
    return "\n".join(lines)


def _passed_over(trials: MemoryTrials, made: Made) -> Iterator[str]:
    if trials.attempt(made.plan) > min(map(trials.attempt, trials.scores)) + math.log(BEHIND):
        yield "The plans that forecast better had a worse long run, or a lead within their sampling error."


def doubts(trials: MemoryTrials, made: Made) -> Iterator[str]:
    """Yield the reasons not to trust the model."""
    if made.drifts:
        yield f"{DRIFTS} The model was chosen for its forecasts alone."
    elif not made.climate.imbalance < GOOD_BALANCE:
        state = f"has {made.climate.variance_ratio:.3g} times the record's variance"
        yield (
            f"No candidate both forecasts as well as a VAR and keeps the climate: the chosen one's long run "
            f"{state if math.isfinite(made.climate.total) else 'diverges'}. The record may be too short or not "
            "stationary. Use this model for forecasts, and leave out closure for long runs."
        )
    if math.exp(made.forecast) > BEHIND:
        yield f"To keep the climate, the model forecasts {math.exp(made.forecast) - 1:.0%} worse than a VAR."
    if (spread := trials.scores[made.plan].spread) < NARROW:
        yield (
            f"The ensembles are too sure of themselves: on held-out stretches their spread is {spread:.2g} of their "
            "error. The record may be too short, or its parts unlike each other. Add data, or take the size of the "
            "errors from verify, not from the ensemble."
        )


def _ratio(value: float) -> str:
    return f"{value:.2f}" if value < 100 else f"{value:.2g}"
