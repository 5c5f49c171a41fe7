"""The models with memory that `autofit` tries, from the plain VAR to the full quadratic."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from torch_spopinf.structure.terms import Terms
from torch_spopinf.tuning.layers.candidates import flow_is_worthwhile
from torch_spopinf.tuning.memory.plans import MemoryTrials, Plan

SHRINKAGES = (0, 10, 100, 1000)  # for each quadratic term, as in the search for a layer
LAG_COUNTS = (0, 2, 4, 8, 13)  # the error of one step favours too few lags for forecasts, or too many
RIDGES = (1e-8, 1e-5, 1e-3, 0.03)  # and too small a ridge, whose large weights feed errors back
ROUGH = 1.0  # spreads in one step, from which the midpoint scheme fails for that reason and not for lack of shrinkage
HONEST = 1.05  # spread over error within this factor of 1 is honest; heavy tails make a larger spread cost skill
MOST_RESCALING = 2.0  # beyond it, the error is not the noise's fault

Variations = Callable[[MemoryTrials, Plan], Iterable[Plan]]


def starts(trials: MemoryTrials) -> list[Plan]:
    """Return the plan from which each family is improved: the linear models, and the quadratic ones."""
    return [trials.autoregression(settled=False), Plan(trials.base)]


def _without_the_transient(trials: MemoryTrials, plan: Plan) -> Iterable[Plan]:
    """A memory that has to explain how the record grew forecasts its settled part worse, and keeps growing."""
    if not trials.has_transient:
        return []
    return [trials.autoregression(settled=True) if plan.base.linear else replace(plan, settled=True)]


def _other_bases(trials: MemoryTrials, plan: Plan) -> Iterable[Plan]:
    """Where the quadratic term is mostly noise, it spoils the memory."""
    if plan.base.linear:
        return [
            replace(plan, base=base, lags=None, ridge=None) for base in (plan.base, trials.base.afresh(linear=True))
        ]
    products = Terms(trials.layers.record.dim).products
    scheme = "midpoint" if plan in trials.scores or trials.layers.diagnostics.coarseness < ROUGH else "euler"
    return [
        replace(plan, base=trials.base.afresh(scheme=scheme, shrinkage=float(factor * products)))
        for factor in SHRINKAGES
    ]


def _flow_scheme(trials: MemoryTrials, plan: Plan) -> Iterable[Plan]:
    worthwhile = not plan.base.linear and flow_is_worthwhile(trials.layers, plan.base)
    return [replace(plan, base=replace(plan.base, scheme="flow"))] if worthwhile else []


def _other_lags(trials: MemoryTrials, plan: Plan) -> Iterable[Plan]:
    """Where no lag helps to predict the next step, the residuals are white, and a lag could win only by chance."""
    if plan not in trials.scores or not trials.sources[plan.settled].make(replace(plan, lags=None)).lags:
        return []
    return [replace(plan, lags=trials.ladder[:count], ridge=None) for count in LAG_COUNTS]


def _other_ridges(trials: MemoryTrials, plan: Plan) -> Iterable[Plan]:
    return [replace(plan, ridge=ridge) for ridge in RIDGES]


def _coarser_base(trials: MemoryTrials, plan: Plan) -> Iterable[Plan]:
    """The memory takes care of the next few steps, so the base may serve better if it is right about a longer one."""
    if plan.base.linear or not flow_is_worthwhile(trials.layers, plan.base):
        return []
    return [replace(plan, base=replace(plan.base, scheme="flow", stride=stride)) for stride in (2, 4)]


def with_honest_spread(trials: MemoryTrials, plan: Plan) -> Plan:
    """Return an attempted plan with its noise scaled to the errors of its forecasts, which exceed those of its fit."""
    spread = max(trials.scores[plan].spread, 1e-9)
    wanted = min(max(spread, 1 / HONEST), HONEST) / spread
    return replace(plan, noise_scale=round(min(max(wanted, 1 / MOST_RESCALING), MOST_RESCALING), 2))


# Each is applied in turn to the best plan of a family so far.
VARIATIONS: list[Variations] = [
    _without_the_transient,
    _other_bases,
    _flow_scheme,
    _other_lags,
    _other_ridges,
    _coarser_base,
]
