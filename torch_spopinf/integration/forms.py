"""Built-in models in the plain tensors that the compiled kernels take. Nothing here imports numba."""

import math
from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_spopinf._devices import HOST, all_moved
from torch_spopinf.integration.lattices import SiteMemory
from torch_spopinf.integration.memory import Corrector
from torch_spopinf.structure.lattice import Neighbourhood
from torch_spopinf.structure.memory import Memory
from torch_spopinf.structure.monomials import Operators


class Activation(IntEnum):
    SILU, TANH, SIGMOID, LEAKY_RELU, ELU, SOFTPLUS, GELU, TANH_GELU, IDENTITY = range(9)


class Perceptron(NamedTuple):
    """Affine layers with activations between them, applied to one or more rows that are drawn from a member's inputs.

    Attributes:
        layers: Each one's weight ``(out, in)`` and bias.
        sources: ``(rows, in)``: which of a member's inputs each row takes. The outputs go by unit, then by row.
        gated: Whether a GRU's gates stand in for those. The first layer then gives five blocks: the reset and the
            update gate, the two halves of the candidate, and the old hidden state.
        activations: Each with its parameter. Default: SiLU.
    """

    layers: list[tuple[Tensor, Tensor]]
    sources: Tensor
    gated: bool = False
    activations: tuple[tuple[Activation, float], ...] = ()

    def tensors(self, role: str) -> dict[str, Tensor]:
        """Return the weights and the biases, named after the network's role."""
        named = {}
        for number, (weight, bias) in enumerate(self.layers):
            named[f"{role}.weight{number}"] = weight
            named[f"{role}.bias{number}"] = bias
        return named


class Dissipation(NamedTuple):
    """The constants of a `DissipativeClosure`."""

    center: Tensor
    core: float
    weight: Tensor | None
    lean: float
    conservative: bool


class StateForm(NamedTuple):
    """``size * perceptron(horizon * tanh((inputs - mean) / (horizon * spread)))``.

    The inputs are the states and then any signals. Without a `horizon` they are only standardised.
    """

    perceptron: Perceptron
    mean: Tensor
    spread: Tensor
    size: Tensor
    horizon: float | None
    dissipation: Dissipation | None = None


class SDEForm(NamedTuple):
    """A polynomial drift with additive noise, and networks for a closure and for a factor on each state's noise."""

    coefficients: Tensor  # (r + k, p), the constant included, as from `Terms.with_signals_as_states`
    noise: Tensor  # amplitudes (r,), or the matrix (r, r) that multiplies the increments
    seasonal_noise: Tensor | None = None  # (r, 2h): the noise of each state is multiplied by exp(this @ waves)
    closure: StateForm | None = None
    diffusion: StateForm | None = None
    factors: Tensor | None = None  # (n, degree): of further monomials, as in `Products`. Their coefficients come last.

    @property
    def drift_tensors(self) -> dict[str, Tensor]:
        """All that can be learned in the drift, by name."""
        return {"coefficients": self.coefficients} | (
            self.closure.perceptron.tensors("closure") if self.closure else {}
        )


class CorrectorForm(NamedTuple):
    """A memory's network, with the sizes of its channels ``(5, r)``, its unit ``(r,)`` and its hidden states.

    Its inputs are the channels, the `signals` that `seen` makes of the model's, and the hidden states.
    """

    perceptron: Perceptron
    sizes: Tensor
    unit: Tensor
    hidden: int
    signals: int
    seen: Callable[[Tensor], Tensor]
    in_torch: Corrector  # the same network, whose weights get their gradient from one batched call


class MemoryForm(NamedTuple):
    """A memory on a base whose flow takes `parts` RK4 steps."""

    base: SDEForm
    parts: int
    memory: Memory
    corrector: CorrectorForm | None = None


class StencilForm(NamedTuple):
    """A stencil with additive noise, or with a memory whose base's flow takes `parts` RK4 steps."""

    neighbourhood: Neighbourhood
    operators: Operators
    noise_neighbourhood: Neighbourhood
    kernel: Tensor  # (channels, m): the weights on the increments there
    parts: int = 1
    site: SiteMemory | None = None


def on_host(form: Any, device: torch.device) -> Any:
    """Return the form of a model on `device` with its tensors on the CPU. Gradients pass back to the model."""
    form = all_moved(form, HOST)
    if not isinstance(form, MemoryForm) or form.corrector is None:
        return form

    def called_on_device(function: Callable[..., Any]) -> Any:
        return lambda *arguments: all_moved(function(*all_moved(arguments, device)), HOST)

    # These two hold the network and its scales, which stay on the device. Each is called once for many steps.
    seen = called_on_device(form.corrector.seen)
    in_torch = called_on_device(form.corrector.in_torch)
    return form._replace(corrector=form.corrector._replace(seen=seen, in_torch=in_torch))


class Bounds(NamedTuple):
    """A member is lost once any state is `reach` or more from `center`. Each is a number, or one a state."""

    center: Tensor | float
    reach: Tensor | float

    @classmethod
    def of_overflow(cls, dtype: torch.dtype) -> "Bounds":
        """Return the bounds beyond which squares overflow."""
        return cls(0.0, math.sqrt(torch.finfo(torch.promote_types(dtype, torch.float32)).max))

    def hold(self, states: Tensor) -> Tensor:
        """Return which of the states ``(..., r)`` are within."""
        return ((states - self.center).abs() < self.reach).all(-1)
