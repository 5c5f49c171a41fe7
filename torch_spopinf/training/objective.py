"""A weighted sum of losses, from the ways in which users name them."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_spopinf._tensors import as_positive, check_choice
from torch_spopinf.data.record import Record
from torch_spopinf.errors import SPOpInfError
from torch_spopinf.nn.models.base_layer import find_layer
from torch_spopinf.nn.models.model import Model
from torch_spopinf.training.losses import EnergyScore, Likelihood, LongRunStatistics, RolloutLoss, require_drift
from torch_spopinf.training.windows import Windows

NAMED = {"likelihood": Likelihood, "energy_score": EnergyScore, "statistics": LongRunStatistics}
MEMORY_HORIZON, MEMORY_STARTS = 8, 96  # of a discrete-time model's forecasts, if their loss is only named

# `LightningCLI` tries these types in order. It would take anything for a function, so that comes last.
Loss = Literal["likelihood", "energy_score", "statistics"] | nn.Module | Callable
Losses = dict[Any, float] | list[tuple[Loss, float] | Loss] | Loss


def default_scheme(model: Model) -> str:
    """Forward differences would undo a higher-order fit, so follow the layer's."""
    layer = find_layer(model)
    return "euler" if not model.discrete_time and (layer is None or layer.scheme in (None, "euler")) else "midpoint"


class Objective(nn.Module):
    """Losses by the names under which they are logged, their weights, and the scheme that the fits must share.

    It is the same throughout a run. The methods from `choose_horizon` on are for `Stages`, which is not.
    """

    automatic = False  # whether the user has named no loss, scheme or mode
    has_two_stages = False  # whether a run begins with the `first_stage`

    def __init__(self, loss: Losses, scheme: str | None, model: Model) -> None:
        super().__init__()
        pairs = [(term, weight) for term, weight in _weighted(loss) if weight != 0]
        if not pairs:
            raise SPOpInfError("loss has no term with a weight above zero. Give one, such as {'likelihood': 1}.")
        schemes = {term.scheme for term, _ in pairs if isinstance(term, Likelihood)}
        schemes |= set() if scheme is None else {scheme}
        if len(schemes) > 1:
            raise SPOpInfError(f"The loss and scheme= name different schemes, {sorted(map(str, schemes))}. Name one.")
        likelihood = Likelihood(schemes.pop() if schemes else default_scheme(model))
        named = {name: kind() for name, kind in NAMED.items()} | {"likelihood": likelihood}
        if model.discrete_time:
            named["energy_score"] = EnergyScore(MEMORY_HORIZON, starts=MEMORY_STARTS)
            named["statistics"] = LongRunStatistics(MEMORY_HORIZON)
        self.scheme = likelihood.scheme
        for term, _ in pairs:
            if isinstance(term, type) or not callable(term):
                check_choice(term, "loss, unless it is a function of the model and a batch,", NAMED)
        self.set_terms((named[term] if isinstance(term, str) else term, weight) for term, weight in pairs)
        if self.has(Likelihood):
            require_drift(model)

    def set_terms(self, pairs: Iterable[tuple[Callable, float]]) -> None:
        self.terms: dict[str, tuple[Callable, float]] = {}
        for term, weight in pairs:
            name = _name(term)
            name = f"{name}_{len(self.terms)}" if name in self.terms else name
            self.terms[name] = term, as_positive(weight, f"The weight of {name}")
        self.parts = nn.ModuleList(term for term, _ in self.terms.values() if isinstance(term, nn.Module))
        if not self.training:
            self.parts.eval()

    @property
    def window(self) -> int:
        """The number of consecutive snapshots that the losses need."""
        return max(getattr(term, "window", 2) for term, _ in self.terms.values())

    def has(self, kind: type) -> bool:
        """Whether a term is of this class."""
        return any(isinstance(term, kind) for term, _ in self.terms.values())

    def may_be_negative(self, model: Model) -> bool:
        """Whether a built-in term can fall below zero."""
        terms = [term for term, _ in self.terms.values()]
        logarithms = any(isinstance(term, EnergyScore) and term.takes_log(model) for term in terms)
        return logarithms or self.has(Likelihood) or self.has(LongRunStatistics)

    def forward(self, model: Model, batch: Windows) -> dict[str, Tensor]:
        """Return the weighted sum under ``"loss"``, and each term of several under its name."""
        values = {name: term(model, batch) for name, (term, _) in self.terms.items()}
        for name, value in values.items():
            if not isinstance(value, Tensor) or value.ndim:
                raise SPOpInfError(f"The loss {name} must return a tensor with no axes. Take the mean over the batch.")
        total = torch.stack([weight * values[name] for name, (_, weight) in self.terms.items()]).sum()
        return (values if len(values) > 1 else {}) | {"loss": total}

    def collect_diverged(self) -> int:
        """Return the number of rollouts lost since the last call."""
        count = 0
        for part in self.parts:
            if isinstance(part, RolloutLoss):
                count = count + part.diverged
                part.diverged = 0
        return count

    def choose_horizon(self, model: Model, data: Any, testing: bool = False) -> None:
        """Suit the length of the windows to a data module's record, and have it cut them."""

    def suit(self, model: Model, record: Record) -> None:
        """Suit the terms to a model whose closed-form part is fitted."""

    def rest(self, model: Model) -> None:
        """End a run, so as not to ask the next record for windows that it may not have."""

    def first_stage(self, model: Model, batch: Windows) -> dict[str, Tensor]:
        return self(model, batch)

    def run_state(self) -> dict[str, Any] | None:
        """Return what a checkpoint needs for `resume`, if the objective is `automatic`."""
        return None

    def resume(self, model: Model, state: dict[str, Any] | None, running: bool) -> None:
        """Take up a checkpoint's `run_state`, within a run or not."""


def _weighted(loss: Losses) -> list[tuple[Any, float]]:
    """Return each term with its weight."""
    if isinstance(loss, Mapping):
        return list(loss.items())
    if not isinstance(loss, list | tuple):
        return [(loss, 1.0)]
    pairs: list[Any] = [tuple(term) if isinstance(term, list | tuple) else (term, 1.0) for term in loss]
    if any(len(pair) != 2 for pair in pairs):
        raise SPOpInfError("Each entry of a list of losses must be a loss, or a pair of a loss and its weight.")
    return pairs


def _name(term: Callable) -> str:
    name = next((name for name, kind in NAMED.items() if isinstance(term, kind)), None)
    name = name or getattr(term, "__name__", type(term).__name__).strip("<>")
    return "own" if name == "loss" else name
