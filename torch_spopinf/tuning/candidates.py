"""What `autofit` can choose: the settings of a candidate, and the table of the values that it tries for each."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch_spopinf.estimation.options import Shrinkage
from torch_spopinf.structure.lattice import Lattice
from torch_spopinf.structure.signals import Signals
from torch_spopinf.structure.terms import Terms

STRENGTHS = (1000, 10, 0)  # of a shrinkage: a kind of term explains one over this of the increments' variance
LAG_COUNTS = (0, 1, 2, 4, 8, 13)  # of the ladder of lags. The quadratic family starts with the fourth count.
RIDGES = (0.03, 1e-3, 1e-5)  # the error of one step favours too small a ridge, whose large weights feed errors back
MOST_HARMONICS = 4
BOUNDING_STATES = 16  # beyond this, bounding takes so long that it is kept for a long run that fails
FLOW_WORK = 2e9  # the most multiplications in one round of the flow scheme, which then takes a few seconds
LATTICE_FLOW_WORK = 1e8  # the same as values times their neighbours cubed
FLOW_OVERHEAD = 4e4  # what it costs to pass over one transition, in multiplications


@dataclass(frozen=True)
class Base:
    """How a layer is fitted. Each shrinkage is one of the `STRENGTHS`."""

    quadratic: bool = False
    scheme: str = "euler"
    shrinkage: int = 0
    observation_noise: bool = False
    harmonics: int = 0
    seasonal_shrinkage: int = 10
    input_shrinkage: int = 0
    bounded: bool = False
    sparse: bool = False
    constrained: bool = True  # False only as a yardstick for the constraint
    features: int = 0  # none, or all of the user's
    reach: int = 0  # of a stencil, if that is to be chosen
    full_noise: bool = False  # likewise whether its noise is correlated
    advection: bool = False  # of a spectral layer

    @property
    def nonlinear(self) -> bool:
        return self.quadratic or self.features > 0

    def signals(self, given: Signals) -> Signals:
        return replace(given, period=given.period if self.harmonics else None, harmonics=self.harmonics)

    def penalties(self, dim: int, given: Signals) -> dict[str, Any]:
        """Return the shrinkages as `SPOpInfLayer.fit` takes them: each strength times the number of its terms."""
        return {
            "shrinkage": float(self.shrinkage * (Terms(dim).products * self.quadratic + self.features)),
            "input_shrinkage": Shrinkage(float(self.input_shrinkage * given.inputs * dim)),
            "seasonal_shrinkage": Shrinkage(2.0 * self.seasonal_shrinkage * dim * bool(self.harmonics)),
        }

    def describe(self, dim: int, given: Signals) -> list[str]:
        penalties = self.penalties(dim, given)
        drift = "quadratic" if self.quadratic else "linear"
        if self.advection:
            drift = "advection"
        words = {  # each phrase, and whether it applies
            drift: True,
            "with the features": self.features,
            f"reach {self.reach}": self.reach,
            "correlated noise": self.full_noise,
            self.scheme: True,
            f"shrinkage {penalties['shrinkage']:g}": self.shrinkage,
            f"{self.harmonics} harmonic{'s' * (self.harmonics > 1)}": self.harmonics,
            f"seasonal shrinkage {penalties['seasonal_shrinkage'][0]:g}": any(penalties["seasonal_shrinkage"]),
            f"input shrinkage {penalties['input_shrinkage'][0]:g}": self.input_shrinkage,
            "observation noise": self.observation_noise,
            "bounded": self.bounded,
            "sparse": self.sparse,
            "no constraint (for comparison)": not self.constrained,
        }
        return [word for word, applies in words.items() if applies]


@dataclass(frozen=True)
class Candidate:
    """A layer, and the settings of any memory on it. A ridge of None is left to the memory's own fit."""

    base: Base
    lags: tuple[int, ...] = ()
    ridge: float | None = None
    noise_scale: float = 1.0
    settled: bool = False  # whether an opening transient is left out of the fit
    state_reach: int | None = None  # beyond this lag, only the inputs count
    lagged_features: bool = False  # whether the memory uses the base's features too

    def with_base(self, **settings: Any) -> "Candidate":
        return replace(self, base=replace(self.base, **settings))

    def describe(self, dim: int, given: Signals) -> str:
        words = {
            describe_lags(self.lags): self.lags,
            "features in the memory": self.lagged_features,
            f"only inputs beyond lag {self.state_reach}": self.state_reach is not None,
            f"ridge {self.ridge or 0:g}": self.ridge is not None,
            f"noise times {self.noise_scale:.3g}": self.noise_scale != 1,
            "without the transient": self.settled,
        }
        return ", ".join([*self.base.describe(dim, given), *(word for word, applies in words.items() if applies)])


class Task(NamedTuple):
    """What the table needs to know of the record and of the user's wishes."""

    dim: int
    transitions: int
    signals: Signals  # with no harmonics beside a period, their number is to be chosen
    resolved_harmonics: int
    memory: bool
    ladder: tuple[int, ...]  # the lags that the record has the data for
    var_order: int
    has_transient: bool
    features: int = 0  # how many the user has given
    fixed_form: bool = False  # whether every candidate must have them, and the user's reach and noise
    lattice: Lattice | None = None  # on which `dim` counts the channels
    reaches: tuple[int, ...] = ()  # to choose among, from the shortest
    chooses_noise: bool = False
    stationary: bool = True
    smooth: bool = False  # whether the record shows no noise, which the integral scheme would take for a drift
    spectral: bool = False  # whether the layer is a `SpectralLayer`
    advection: bool = False  # whether that may have its advection


def starts(task: Task) -> list[Candidate]:
    """Return the simplest of each family: the linear, which with memory is the VAR, and the quadratic.

    Features on offer make two more families, so that a model without them is the one that the search would find anyway.
    """
    if task.spectral:
        return _spectral_starts(task)
    linear = Base(harmonics=task.signals.harmonics or min(task.resolved_harmonics, 2))
    linear = replace(linear, features=task.features * task.fixed_form, reach=max(task.reaches[:2], default=0))
    # The errors of a smooth field are correlated. Taken as independent, they can leave the midpoint fit no maximum.
    quadratic = replace(linear, quadratic=True, scheme="midpoint", full_noise=task.chooses_noise)
    families = [Candidate(linear), Candidate(quadratic)]
    if task.memory:
        var = Candidate(linear, tuple(range(1, task.var_order)), ridge=0.0)
        families = [var, Candidate(quadratic, task.ladder[: LAG_COUNTS[3]])]
    offered = families if task.features > linear.features else []
    return families + [each.with_base(features=task.features, scheme="midpoint") for each in offered]


def _spectral_starts(task: Task) -> list[Candidate]:
    """A spectral fit chooses its own sharing, so the families differ only in their terms."""
    advections = sorted({False, task.advection})
    features = sorted({0, task.features})
    bases = [Base(scheme="flow", advection=advection, features=count) for count in features for advection in advections]
    return [Candidate(base, task.ladder) for base in bases]


# A row of the table gives the values to try in place of the best candidate so far, simplest first.
Row = Callable[[Task, Candidate], Iterable[Candidate]]


def _transient(task: Task, best: Candidate) -> Iterable[Candidate]:
    """A memory that has to explain how the record grew forecasts its settled part worse, and keeps growing."""
    return [replace(best, settled=True)] if task.has_transient else []


def _reach(task: Task, best: Candidate) -> Iterable[Candidate]:
    return [best.with_base(reach=reach) for reach in task.reaches]


def _neighbour_noise(task: Task, best: Candidate) -> Iterable[Candidate]:
    return [best.with_base(full_noise=full) for full in (False, True) if task.chooses_noise]


def _shrinkage(task: Task, best: Candidate) -> Iterable[Candidate]:
    return [best.with_base(shrinkage=strength) for strength in STRENGTHS if best.base.nonlinear]


def _lagged_features(task: Task, best: Candidate) -> Iterable[Candidate]:
    return [replace(best, lagged_features=lagged) for lagged in (False, True) if best.base.features]


def _input_shrinkage(task: Task, best: Candidate) -> Iterable[Candidate]:
    return [best.with_base(input_shrinkage=strength) for strength in STRENGTHS if task.signals.bilinear]


def _seasonal_shrinkage(task: Task, best: Candidate) -> Iterable[Candidate]:
    """A tie keeps the start's season: users ask for a variance that follows it, which the score hardly sees."""
    return [best, *(best.with_base(seasonal_shrinkage=strength) for strength in STRENGTHS if best.base.harmonics)]


def _harmonics(task: Task, best: Candidate) -> Iterable[Candidate]:
    """Here too a tie keeps the start's season."""
    most = -1 if task.signals.harmonics else min(task.resolved_harmonics, MOST_HARMONICS)
    return [best, *(best.with_base(harmonics=harmonics) for harmonics in range(most + 1))]


def _scheme(task: Task, best: Candidate) -> Iterable[Candidate]:
    """Euler's comes last, since it distorts the damping and the phase of a continuous flow."""
    width = Terms(task.dim, True, best.base.signals(task.signals)).width + best.base.features
    affordable = flow_is_affordable(task.transitions, task.dim, width, task.lattice, best.base.reach or 2)
    yield best.with_base(scheme="midpoint")
    if affordable:
        yield best.with_base(scheme="flow")
    if task.smooth:
        yield best.with_base(scheme="integral")
        # The shrinkage so far may only have hidden the error of a lower order.
        yield best.with_base(scheme="integral", shrinkage=0, input_shrinkage=0)
    yield best.with_base(scheme="euler")


def _observation_noise(task: Task, best: Candidate) -> Iterable[Candidate]:
    return [best.with_base(scheme="midpoint", observation_noise=True)]


def _bound(task: Task, best: Candidate) -> Iterable[Candidate]:
    """For a long run, a model that cannot blow up counts as the simpler.

    Each signal that multiplies the states adds to the work.
    """
    signals = best.base.signals(task.signals)
    cheap = task.dim * (1 + signals.count - signals.modulators.start) <= BOUNDING_STATES
    applies = task.stationary and best.base.quadratic and not best.base.features
    return [best.with_base(bounded=True), best] if cheap and applies else []


def _lags(task: Task, best: Candidate) -> Iterable[Candidate]:
    return [replace(best, lags=task.ladder[:count], ridge=None) for count in LAG_COUNTS]


def _ridge(task: Task, best: Candidate) -> Iterable[Candidate]:
    return [replace(best, ridge=ridge) for ridge in RIDGES]


def flow_is_affordable(transitions: int, channels: int, width: int, lattice: Lattice | None, reach: int) -> bool:
    """Whether a round of the flow scheme takes a few seconds at most, with `width` terms in each equation."""
    if lattice is not None:
        seen = channels * (2 * reach + 1) ** len(lattice.shape)
        return transitions * lattice.dim * channels * seen**3 < LATTICE_FLOW_WORK
    return transitions * (channels * (channels * width) ** 2 + FLOW_OVERHEAD) < FLOW_WORK


_TERMS: list[Row] = [_shrinkage, _input_shrinkage, _seasonal_shrinkage, _harmonics, _scheme]
LAYER_TABLE: list[Row] = [*_TERMS, _observation_noise, _bound]
MEMORY_TABLE: list[Row] = [_transient, _lagged_features, _lags, *_TERMS, _ridge]
STENCIL_TABLE: list[Row] = [_reach, _scheme, _neighbour_noise]  # shared weights have too many rows to need shrinking
STENCIL_MEMORY_TABLE: list[Row] = [_transient, _reach, _lags, _ridge]


def table_for(task: Task) -> list[Row]:
    if task.spectral:
        return [_transient] if task.memory else []
    if task.lattice is None:
        return MEMORY_TABLE if task.memory else LAYER_TABLE
    return STENCIL_MEMORY_TABLE if task.memory else STENCIL_TABLE


def describe_lags(lags: tuple[int, ...]) -> str:
    if len(lags) > 2 and lags[-1] == len(lags):
        return f"lags 1 to {lags[-1]}"
    return f"lag{'s' * (len(lags) > 1)} {' '.join(map(str, lags))}"
