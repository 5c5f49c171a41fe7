"""The parts of a memory that depend on how its base shares weights between sites. A dense base is one site."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_spopinf.data.record import Record
from torch_spopinf.data.sites import conserves_mass
from torch_spopinf.errors import SPOpInfError, quietly
from torch_spopinf.estimation.memory.analogues import KEPT, Analogues, with_inputs
from torch_spopinf.estimation.memory.planes import noise_taps
from torch_spopinf.estimation.memory.regression import MemoryEstimate, MemoryProblem
from torch_spopinf.estimation.memory.sites import remembered_neighbourhood
from torch_spopinf.estimation.spectral.memory import BandMemoryProblem
from torch_spopinf.integration.forms import MemoryForm
from torch_spopinf.integration.lattices import SiteMemory, StencilTerm
from torch_spopinf.integration.memory import Past, SiteTerm
from torch_spopinf.integration.spectral import BandTerm
from torch_spopinf.nn.calls.calling import evaluating
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.protocol import Knobs
from torch_spopinf.nn.networks.forms import corrector_form, has_form
from torch_spopinf.nn.networks.memory import MemoryRing
from torch_spopinf.structure.features import RESIDUALS
from torch_spopinf.structure.fourier import fourier_of
from torch_spopinf.structure.lattice import Lattice
from torch_spopinf.structure.memory import Lags
from torch_spopinf.structure.signals import Drive
from torch_spopinf.structure.stencil import noise_neighbourhood, plain_noise

BaseFlow = Callable[[Tensor, Drive], Tensor]
ERROR_FIELDS = 16  # from which the spectrum of a memory's errors is estimated


class OneSite:
    """Every state has its own weights. A state without a past borrows that of a similar state in the record.

    Throughout, `model` is the `MemoryModel` whose base holds the `layer`.
    """

    def __init__(self, layer: Any) -> None:
        self.layer = layer

    def lags(self, steps: tuple[int, ...], feature_steps: int) -> Lags:
        """Return the layout of the weights."""
        return Lags(self.layer.dim, steps, self.layer.signals, self.layer._feature_count, feature_steps)

    def problem(
        self, record: Record, flow: BaseFlow, lags: tuple[int, ...] | None, feature_steps: int | None
    ) -> MemoryProblem:
        """Pass over a record. What is None is taken as wide as the record supports."""
        with evaluating(self.layer.features):
            return MemoryProblem.of(record, flow, lags, self.layer.signals, self.layer._library, feature_steps)

    def make_room(self, model: Any) -> None:
        """Give the model any further buffers, in the shapes for its lags."""
        like = model.raw_noise
        size = model.dim + model.inputs
        length = self._remembered(model)
        model.register_buffer("analogues", like.new_zeros(length, KEPT, size))
        model.register_buffer("analogue_slopes", like.new_zeros(length, size, size))

    def adopt(self, model: Any, record: Record, estimate: MemoryEstimate) -> None:
        """Fill those buffers after a fit."""
        analogues = Analogues.of(record, self._remembered(model))
        model.analogues.copy_(analogues.stretches)
        model.analogue_slopes.copy_(analogues.slopes)

    def last_state(self, model: Any) -> Tensor | None:
        return None if model.dt is None else model.analogues[-1, -1, : model.dim].clone()

    def history(self, model: Any, states: Tensor, drive: Drive) -> tuple[Tensor, Tensor | None]:
        """Return what `make_history` does."""
        ends = with_inputs(states, drive.at(0))
        history = Analogues(model.analogues, model.analogue_slopes).history(ends, model.history_length)
        inputs = history[..., model.dim :] if model.inputs else None
        return history[..., : model.dim], inputs

    def state_at(self, model: Any, states: Tensor, drive: Drive, dt: float) -> Any:
        """Return what `make_state_at` does."""
        return Model.make_state_at(model, states, drive, dt)

    def term(self, model: Any) -> SiteTerm:
        return SiteTerm(model._memory())

    def compiled(self, model: Any, base: Any) -> Any:
        """Return the model as a kernel takes it, given that form of its base. None if there is no such kernel."""
        corrector = model._corrector()
        if not has_form(model.network, "network"):
            return None
        return MemoryForm(base, model._parts, model._memory(), None if corrector is None else corrector_form(corrector))

    def arrays(self, model: Any) -> dict[str, Any]:
        """Return any further arrays that define the memory."""
        return {}

    def knobs(self, model: Any, metric: Tensor, mean: Tensor, interval: float) -> Knobs | None:
        """Return how `calibrate` turns the model, unless that is by the memory's weights."""
        return None

    def move(self, model: Any, earlier: Lattice) -> None:
        """Suit the memory to its layer, which has just been moved from an `earlier` lattice."""

    def _remembered(self, model: Any) -> int:
        """Return the length of the analogues, which have room for a network that is added later."""
        return 1 + max(model._lags.reach, RESIDUALS)


class SharedSites(OneSite):
    """The weights are the same at every site of a lattice.

    A stretch of the record would fit no other lattice, so none is kept. A state without a past gets one by linear
    extrapolation backwards along the base's step.
    """

    def make_room(self, model: Any) -> None:
        pass

    def adopt(self, model: Any, record: Record, estimate: MemoryEstimate) -> None:
        pass

    def last_state(self, model: Any) -> Tensor | None:
        return self.layer.initial_state

    def history(self, model: Any, states: Tensor, drive: Drive) -> tuple[Tensor, None]:
        earlier = self.state_at(model, states, drive, model._own_step()).states
        return torch.cat([earlier.transpose(0, 1), states[None]]), None

    def state_at(self, model: Any, states: Tensor, drive: Drive, dt: float) -> Past:
        states = states.to(model.center)
        steps_back = torch.arange(model.history_length - 1, 0, -1, device=states.device).to(states)
        one_step = model._flow(states) - states
        earlier = states[:, None] - steps_back[:, None] * one_step[:, None]
        return Past(states, earlier, torch.zeros_like(earlier))


class StencilSites(SharedSites):
    """The term at a site is linear in the states and the base's errors in its neighbourhood.

    The noise has its own size. Its pattern is the layer's, or on a periodic plane that of the memory's own errors.
    If the layer conserves mass, so does the memory.
    """

    def __init__(self, layer: Any) -> None:
        super().__init__(layer)
        self.around = remembered_neighbourhood(layer.lattice, layer.reach)

    def lags(self, steps: tuple[int, ...], feature_steps: int) -> Lags:
        return Lags(
            self.layer.channels, steps, neighbours=len(self.around.offsets), conserving=self.layer.conserve_mass
        )

    def problem(
        self, record: Record, flow: BaseFlow, lags: tuple[int, ...] | None, feature_steps: int | None
    ) -> MemoryProblem:
        conserving = self.layer.conserve_mass or self._has_a_fixed_mean(record)
        return MemoryProblem.of(record, flow, lags, neighbourhood=self.around, conserving=conserving)

    def _has_a_fixed_mean(self, record: Record) -> bool:
        """Whether the record is on a plane and its mean never changes, like that of a vorticity.

        Such a record cannot tell how the memory should answer a change of the mean, so the memory must not answer.
        """
        lattice = self.layer.lattice
        is_fixed = len(lattice.shape) == 2 and conserves_mass(record, lattice)
        return bool(record.gather(record.lowest.new_tensor(is_fixed)).all())

    def make_room(self, model: Any) -> None:
        if len(self.layer.lattice.shape) == 2:
            taps = len(noise_neighbourhood(self.layer._terms).offsets)
            model.register_buffer("noise_taps", model.raw_noise.new_zeros(taps))

    def adopt(self, model: Any, record: Record, estimate: MemoryEstimate) -> None:
        if self.layer.lattice.periodic != (True, True):
            return
        self.make_room(model)
        fourier = fourier_of(self.layer.lattice, record.lowest)
        powers = record.lowest.new_zeros(2, self.layer.channels, *fourier.size.shape)
        if (windows := record.sample(ERROR_FIELDS, model.history_length + 1)) is not None:
            *history, outcome = windows.states
            with quietly():
                predicted = model.forecast(torch.stack(history), 1, 1, noise=False)[1, :, 0]
            powers = torch.stack([fourier.power(outcome - predicted), fourier.power(outcome)])
        record.total(powers)
        error_power, state_power = powers
        model.noise_taps.copy_(noise_taps(error_power, state_power, fourier, noise_neighbourhood(self.layer._terms)))

    def term(self, model: Any) -> StencilTerm:
        return StencilTerm(self._site(model))

    def compiled(self, model: Any, base: Any) -> Any:
        if model.network is not None:
            return None
        site = self._site(model)
        return base._replace(kernel=site.kernel, parts=model._parts, site=site)

    def arrays(self, model: Any) -> dict[str, Any]:
        return {
            "neighbours": np.array([(channel, *offset) for channel, offset in self.around.members]),
            "noise_kernel": self._site(model).kernel,
            "conserves_mass": self.layer.conserve_mass,
        }

    def _site(self, model: Any) -> SiteMemory:
        kernel = model.raw_noise.tril() @ self._noise_pattern(model)
        noise_around = noise_neighbourhood(self.layer._terms)
        return SiteMemory(model._memory(), self.around, self.layer.conserve_mass, noise_around, kernel)

    def _noise_pattern(self, model: Any) -> Tensor:
        """Return a kernel with a unit covariance at one site: the memory's own, the layer's, or else the plainest.

        Independent sites in place of a difference of fluxes would force the long waves, which are hardly damped.
        """
        kernel = self.layer.noise_kernel.detach()
        root, singular = torch.linalg.cholesky_ex(kernel @ kernel.T)
        whitened = torch.linalg.solve_triangular(root, kernel, upper=False)
        of_layer = whitened.where(singular == 0, plain_noise(self.layer._terms, kernel))
        taps = getattr(model, "noise_taps", None)
        if taps is None:
            return of_layer
        return torch.block_diag(*[taps] * self.layer.channels).where(taps.any(), of_layer)


class BandSites(SharedSites):
    """The term of a mode is linear in that mode's present value and earlier errors. Each mode has its own noise."""

    def lags(self, steps: tuple[int, ...], feature_steps: int) -> Lags:
        if feature_steps:
            raise SPOpInfError("The memory of a SpectralLayer does not use its features. Leave out feature_steps.")
        return Lags(self.layer.channels, steps, neighbours=self.layer.raw_features.shape[-1])

    def problem(self, record: Record, flow: BaseFlow, lags: tuple[int, ...] | None, feature_steps: int | None) -> Any:
        return BandMemoryProblem.of(record, flow, lags, fourier_of(self.layer.lattice, record.lowest))

    def make_room(self, model: Any) -> None:
        model.register_buffer("noise_pattern", torch.ones_like(self.layer.noise_pattern))

    def adopt(self, model: Any, record: Record, estimate: MemoryEstimate) -> None:
        model.noise_pattern.copy_(estimate.noise_pattern)

    def term(self, model: Any) -> BandTerm:
        fourier = fourier_of(self.layer.lattice, model.center)
        return BandTerm(model._memory(), fourier, model.noise_pattern, self.layer.conserve_mass)

    def knobs(self, model: Any, metric: Tensor, mean: Tensor, interval: float) -> Knobs | None:
        return self.layer.calibration_knobs(metric, mean, interval)

    def arrays(self, model: Any) -> dict[str, Any]:
        return {"noise_pattern": model.noise_pattern, "conserves_mass": self.layer.conserve_mass}

    def move(self, model: Any, earlier: Lattice) -> None:
        old, new = (fourier_of(lattice, model.center) for lattice in (earlier, self.layer.lattice))
        constant, by_band = model.weights.detach().tensor_split([1], dim=1)
        by_band = new.resampled_bands(by_band.unflatten(1, (-1, len(old.band_sizes))), old)
        model._lags = self.lags(model.lags, 0)
        model.weights = torch.nn.Parameter(torch.cat([constant, by_band.flatten(1)], dim=1))
        model.noise_pattern = new.resampled(model.noise_pattern, old)


def takes_a_ring(lattice: Lattice) -> bool:
    """Whether a flat state of the lattice is the ring of like sites that a `MemoryRing` sees."""
    return lattice.periodic == (True,) and lattice.channels == 1


def require_suited_network(network: Any, lattice: Lattice | None) -> None:
    if isinstance(network, MemoryRing) and lattice is not None and not takes_a_ring(lattice):
        raise SPOpInfError(
            "A MemoryRing takes the states for one periodic ring of one channel, which this lattice is not. Leave it "
            "out, or put a ConvClosure in the base."
        )
