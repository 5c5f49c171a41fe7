"""What every layer has: a drift that is fitted in closed form, and what that fit knew of its record."""

from collections.abc import Callable
from typing import Any, ClassVar

from torch import Tensor, nn

from torch_spopinf.nn.calls.builtin import computes_weights
from torch_spopinf.nn.files.attributes import add_attributes, take_attributes
from torch_spopinf.nn.models.memory_sites import OneSite
from torch_spopinf.nn.models.sde import SDEModule
from torch_spopinf.structure.certificate import Certificate
from torch_spopinf.typing import ArrayLike


class Layer(SDEModule):
    """The base of the dense layer, the stencil and the spectral layer. A hybrid or a memory holds one."""

    saved_attributes: ClassVar[tuple[str, ...]] = (
        "names",
        "basis",
        "dt",
        "scheme",
        "initial_state",
        "notes",
        "sde_type",
        "input_names",
        "initial_time",
        "observation_sigma",
        "clock",
        "chosen_by",
    )

    scheme: str | None = None
    observation_sigma: Tensor | None = None
    clock: list[Any] | None = None  # the fitted record's
    chosen_by: str | None = None  # "search" or "training", if the weights are more than the result of a plain fit

    noise: str
    known_drift: Any
    features: Any
    raw_noise: nn.Parameter
    fitted: Tensor

    @property
    def basis(self) -> Any:
        """The `POD` whose coefficients the states are, or a module of your own in its place, or None."""
        return self._modules["basis"] if "basis" in self._modules else vars(self).get("basis")

    @basis.setter
    def basis(self, basis: Any) -> None:
        self._modules.pop("basis", None)
        vars(self).pop("basis", None)
        (self._modules if isinstance(basis, nn.Module) else vars(self))["basis"] = basis

    @property
    def sigma(self) -> Tensor:
        """The noise amplitude of each equation."""
        raise NotImplementedError

    def certificate(self, input_range: ArrayLike | None = None) -> Certificate | None:
        """Look for a trapping ball. None is sought on a lattice, where it would need a matrix of all the states.

        Args:
            input_range: The lowest and the highest inputs, in a layer that has any.

        Returns:
            None, except in an `SPOpInfLayer`.
        """
        return None

    def scale_noise(self, factor: float) -> bool:
        if scalable := not computes_weights(self):
            self.raw_noise.detach().mul_(factor)
        return scalable

    def coefficient_count(self) -> int:
        """Count the coefficients of the drift.

        Returns:
            The number that a fit estimates.
        """
        raise NotImplementedError

    def _feature_function(self) -> Callable[..., Tensor]:
        """Return the call of the layer's `features` on rows of states."""
        raise NotImplementedError

    def _memory_sites(self) -> OneSite:
        """Return how a memory on this layer shares its weights."""
        return OneSite(self)

    def _complete_attributes(self, values: dict[str, Any]) -> None:
        if "chosen_by" not in values and "notes" in values:  # earlier releases told it only in the notes
            marks = {"kept the weights": "training", "autofit": "search"}
            self.chosen_by = next((origin for mark, origin in marks.items() if mark in str(values["notes"])), None)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        add_attributes(self, destination, prefix)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, metadata: Any, *arguments: Any) -> None:
        take_attributes(self, state, prefix, metadata)
        super()._load_from_state_dict(state, prefix, metadata, *arguments)


def find_layer(model: nn.Module) -> Any:
    """Return the layer at the heart of a model, or None: a kind of your own need not have one."""
    return next((part for part in model.modules() if isinstance(part, Layer)), None)


def layer_of(model: nn.Module) -> Any:
    """Return the layer of a built-in model."""
    layer = find_layer(model)
    assert layer is not None
    return layer
