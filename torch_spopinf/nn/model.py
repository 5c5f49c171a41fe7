"""What every model shares: forecasting from a history, and being saved."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_spopinf._files import PathLike
from torch_spopinf._tensors import as_count, as_positive, as_tensor
from torch_spopinf._tracing import is_mapped, is_transformed, wants_gradient
from torch_spopinf.data.labels import require_order
from torch_spopinf.data.pod import POD
from torch_spopinf.errors import DataError, SPOpInfError, warn
from torch_spopinf.integration.brownian import Seed
from torch_spopinf.nn import modelfile
from torch_spopinf.nn.calling import check_rows_are_independent, evaluating
from torch_spopinf.nn.portable import Portable


class Outlook(NamedTuple):
    """The checked arguments of a forecast, besides its history."""

    steps: int
    members: int
    dt: float
    substeps: int | None
    every: int
    seed: Seed
    differentiable: bool


class Model(Portable):
    """A stochastic model of ``dim`` states."""

    dim: int
    dt: float | None
    names: list[str] | None
    basis: POD | None
    initial_state: Tensor | None
    notes: str

    @property
    def history_length(self) -> int:
        """The number of snapshots that a forecast starts from."""
        return 1

    def forecast(
        self,
        history: Any,
        steps: int,
        members: int = 16,
        *,
        dt: float | None = None,
        seed: Seed = None,
        substeps: int | None = None,
        every: int = 1,
        differentiable: bool = False,
    ) -> Tensor:
        """Return an ensemble ``(steps + 1, *batch, members, r)`` that starts at ``history[-1]``.

        Args:
            history: The past, ``(time, *batch, r)``. Only its last `history_length` snapshots matter.
            dt: The step. Default: that of the record that the model was fitted to.
            substeps: As in `simulate`, with `seed` and `differentiable`. Default: enough to resolve the model.
            every: Keep only every so many steps, which must divide `steps`.
        """
        if dt is None and self.dt is None:
            raise SPOpInfError("The model was not fitted to a record, so it has no step of its own. Pass dt=...")
        steps, members, every = as_count(steps, "steps", 0), as_count(members, "members"), as_count(every, "every")
        if steps % every:
            raise SPOpInfError(f"every is {every}, which does not divide the {steps} steps. Choose one that does.")
        dt = as_positive(self.dt if dt is None else dt, "dt")
        with self._running(differentiable, history=history) as recording:
            outlook = Outlook(steps, members, dt, substeps, every, seed, recording)
            return self._forecast(self._checked_history(history), outlook)

    def suggest_substeps(self, states: Any, dt: float) -> int:
        """Return the `substeps` that resolve steps of `dt` among states like these, ``(..., r)``."""
        raise NotImplementedError

    def save(self, path: PathLike) -> None:
        """Write the model to one safetensors file, which `load` reads."""
        modelfile.write(self, path)

    def _forecast(self, history: Tensor, outlook: Outlook) -> Tensor:
        raise NotImplementedError

    def _running(self, differentiable: bool, **inputs: Any) -> AbstractContextManager[bool]:
        """Return the context of a run from `inputs`: evaluation mode. It yields whether it records gradients.

        A `torch.func` transform switches them on. A tensor that merely requires one does not, since its path would no
        longer convert to NumPy and would take far longer.
        """
        recording = bool(differentiable) or any(map(is_transformed, inputs.values()))
        for name, value in inputs.items():
            if not recording and torch.is_grad_enabled() and wants_gradient(value):
                warn(
                    f"{name} requires a gradient, but this run records none, so none will reach it. "
                    f"Pass differentiable=True, or {name}.detach() if you want none."
                )
        return _run_modes(self, recording)

    def _own_parts(self) -> list[Any]:
        """Return the parts that map states to states, and may be a user's own."""
        return []

    def _check_parts(self, states: Tensor) -> None:
        """Warn if a user's module would couple the members of an ensemble ``(..., r)``."""
        for part in self._own_parts():
            if isinstance(part, torch.nn.Module) and not is_transformed(states):
                check_rows_are_independent(part, states.reshape(-1, self.dim))

    def _like(self) -> Tensor:
        """Return a tensor with the model's device and dtype."""
        return next(self.parameters())

    def _check_labels(self, states: Any) -> None:
        """Raise if `states` is a data frame, or a row of one, whose labels are out of order."""
        require_order(self.names, getattr(states, "columns", getattr(states, "keys", lambda: None)()))

    def _checked_history(self, history: Any) -> Tensor:
        """Return the end of a history that the model needs, on its device."""
        self._check_labels(history)
        past, needed, like = as_tensor(history, "history"), self.history_length, self._like()
        if is_mapped(past):
            raise SPOpInfError("forecast takes a batch as it is, (time, *batch, r). Pass that in place of using vmap.")
        past = past[:, None] if past.ndim == 1 and self.dim == 1 else past
        if past.ndim < 2 or past.shape[-1] != self.dim or 0 in past.shape[1:]:
            raise DataError(
                f"history has shape {tuple(past.shape)}, but the model has dim={self.dim}. Give (time, r) or "
                "(time, *batch, r); for one state, pass state[None]."
            )
        if len(past) < needed:
            raise DataError(
                f"history is too short: it has {len(past)} snapshots, and the model needs {needed}. Pass more of the "
                "past, or use simulate to start from a state alone."
            )
        for time, *place in (~past[-needed:].isfinite()).nonzero()[:1].tolist():
            raise DataError(
                f"history{[len(past) - needed + time, *place]} is not finite. A forecast needs the last {needed} "
                "snapshots complete, so fill it in or end the history earlier."
            )
        return past[-needed:].to(like.device, past.dtype if past.is_floating_point() else like.dtype)


@contextmanager
def _run_modes(model: Model, recording: bool) -> Iterator[bool]:
    with evaluating(model), torch.set_grad_enabled(recording):
        yield recording


def of_layer(name: str) -> Any:
    """Return a property through which a model shares an attribute with the layer that it holds."""
    return property(lambda self: getattr(self.layer, name), lambda self, value: setattr(self.layer, name, value))
