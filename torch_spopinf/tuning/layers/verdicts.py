"""What `autofit` chose and why, in words."""

import math
from collections.abc import Iterator

from torch_spopinf.estimation.findings import REDUNDANT
from torch_spopinf.tuning.layers.judge import STEADY, Verdict
from torch_spopinf.tuning.layers.recipes import Recipe, Trials

CONSTRAINT_COSTS = 1.5  # forecasts this many times worse than without the constraint put it in doubt
DRIFTS = (
    "The record drifts one way to its end, so it has no climate and a long run means little. For long runs, subtract a "
    "trend from the data first."
)


def explain(trials: Trials, chosen: Recipe, verdict: Verdict, certified: bool) -> str:
    """Return the choice, the final model's figures, and a table of every recipe that was tried."""
    dropped = trials.record.count() - trials.climate.settled.count()
    lines = [
        f"autofit chose: {chosen}. It weighs held-out forecasts and long-run statistics; among near ties it prefers a "
        "certificate and the scheme that the residuals call for, and it calibrates what a long run shows to be off.",
        f"In a long run its energy is {verdict.climate.energy_ratio:.2f} of the record's and its variance "
        f"{verdict.climate.variance_ratio:.2f}. It has {'a' if certified else 'no'} certificate of boundedness.",
        *([f"An opening transient of {dropped:,} transitions was fitted but not judged."] if dropped else []),
        "Tried on parts of the record (forecast: error over climatology's; climate, ACF: errors of a short free run):",
        f"  {'forecast':>8} {'climate':>8} {'ACF':>5}  recipe",
    ]
    for recipe, tried in sorted(trials.verdicts.items(), key=lambda item: item[1].promise):
        if recipe in trials.refusals:
            lines.append(f"  {'refused':>23}  {recipe}: {trials.refusals[recipe]}")
        else:
            statistics = "diverged" if tried.diverged else f"{tried.climate.total:8.3f} {tried.autocorrelation:5.2f}"
            lines.append(f"  {tried.forecast:8.3f} {statistics:>14}  {recipe}")
    return "\n".join(lines)


def doubts(trials: Trials, final: Verdict, constrained: Verdict, free: Verdict | None) -> Iterator[str]:
    """Yield the reasons not to trust the model. `free` is how the `constrained` fit did without its constraint."""
    if free is not None and not free.diverged and free.promise < constrained.promise - math.log(CONSTRAINT_COSTS):
        yield (
            "The data do not seem to preserve this energy: without the constraint, the held-out forecast error is "
            f"{free.forecast:.2g} in place of {constrained.forecast:.2g}. Use screen_constraints to find the rows at "
            "fault, standardize=True for states in different units, or constraint=None."
        )
    yield from (warning for warning in trials.first_result.warnings if warning.startswith(REDUNDANT))
    if trials.drifts:
        yield DRIFTS
    if final.diverged:
        yield "No candidate is good: even the best one diverges. Add data, or keep fewer states."
    elif final.unsteadiness >= STEADY:
        yield (
            f"The long run is unsteady: its variance differs by {final.unsteadiness:.0%} of the record's from one run "
            "to the next. Average over many runs, or add data."
        )
    elif not final.good:
        yield (
            f"No candidate is good. The best has {final.climate.energy_ratio:.2f} of the record's energy and "
            f"{final.climate.variance_ratio:.2f} of its variance, an autocorrelation error of "
            f"{final.autocorrelation:.2f}, and {final.forecast:.2f} times climatology's forecast error. The record may "
            "be too short or not stationary, or need more states, constraint=None or a closure."
        )
    elif not trials.first_result.identified:
        yield "The record does not identify every term, so the model is arbitrary away from the data."
