"""How `calibrate` turns each built-in model: a layer by its linear and constant terms, a memory by its weights."""

from typing import Any

import torch
from torch import Tensor

from torch_spopinf.nn.calls.builtin import require_stored_weights
from torch_spopinf.nn.models.projected import ProjectedLayer
from torch_spopinf.nn.models.protocol import Knobs
from torch_spopinf.structure.certificate import Certificate, library_damping
from torch_spopinf.structure.constraints import energy_weight
from torch_spopinf.structure.drift import jacobian, symmetric
from torch_spopinf.structure.lattice import Neighbourhood
from torch_spopinf.structure.memory import Lags, at_rest, companion, damped, nudged

MARGIN = 1e-3  # the rate of decay that a certificate keeps, in one over a round
ATTEMPTS = 3  # alternations between the constraint and the certificate
SLOWEST = -12.0  # the log10 of the least that a linear memory's slowest mode may lose in a step
BISECTIONS = 30


class LayerKnobs(Knobs):
    """The constraint, the support and any certificate are kept. A layer without a constant gains one."""

    def __init__(self, layer: Any, metric: Tensor, mean: Tensor, interval: float) -> None:
        require_stored_weights(layer, "calibrate")
        self.layer = layer
        self.metric = metric
        self.mean = mean @ metric
        self.interval = interval
        self.original = {name: raw.detach().clone() for name, raw in layer._raw_blocks().items()}
        layer._set_constant(True)
        self.terms = layer._terms
        self.base = layer._coefficients(torch.float64).to(metric)
        # Cubic terms that damp every state outgrow any control, which then needs no watching.
        outgrown = library_damping(self.terms, self.base, energy_weight(layer.constraint, layer.dim, metric.device))
        certificate = None if outgrown else layer.certificate()
        corners = None
        if certificate is not None and layer.signals:
            corners = layer.signals.corners(layer.input_range.to(metric) if layer.inputs else metric.new_zeros(2, 0))
        self.cornered = self.terms.frozen(self.base, corners)
        self._certify(certificate)
        generic = 2 + torch.arange(layer.dim * (1 + layer.dim), device=metric.device).double().sin().view(layer.dim, -1)
        self.restricted = not self._projected(generic).equal(generic)  # whether a control can break the constraint

    def turn(self, control: Tensor) -> None:
        self.layer._assign(self.base + self._as_coefficients(control))

    def reset(self) -> None:
        self.layer._set_constant("constant" in self.original)
        for name, raw in self.layer._raw_blocks().items():
            raw.copy_(self.original[name])

    def allowed(self, control: Tensor) -> Tensor | None:
        for _ in range(ATTEMPTS):
            control = self._projected(control) if self.restricted else control
            if (excess := self._excess_growth(control)) is None:
                return control
            control = control - as_control(self.metric, self.mean, excess, torch.zeros_like(self.mean))
        return None

    def recenter(self) -> None:
        """Move the certificate's centre to where the adjusted layer has most room."""
        if self.certificate is not None:
            self._certify(self.layer.certificate() or self.certificate)

    def _as_coefficients(self, control: Tensor) -> Tensor:
        return self.terms.join(constant=control[:, :1], linear=control[:, 1:])

    def _projected(self, control: Tensor) -> Tensor:
        blocks = self.terms.split(self.layer._rows.project(self._as_coefficients(control)))
        return torch.cat([blocks["constant"], blocks["linear"]], dim=1)

    def _certify(self, certificate: Certificate | None) -> None:
        """Take the certificate that is to be kept, with the Jacobians at its centre under any extreme signals."""
        self.certificate = certificate
        if certificate is not None:
            self.jacobians = jacobian(self.cornered, certificate.center).reshape(-1, *self.metric.shape)
            self.inverse_metric = self.metric.inverse()

    def _excess_growth(self, control: Tensor) -> Tensor | None:
        """Return the growth that has to go for the certificate to hold about its centre, or None if it holds."""
        if self.certificate is None:
            return None
        margin = min(self.certificate.rate, MARGIN / self.interval)
        growths = symmetric(self.metric.T @ (self.jacobians + control[:, 1:]) @ self.inverse_metric.T)
        if torch.linalg.eigvalsh(growths).max() < -margin / 4:
            return None
        excess = torch.zeros_like(growths[0])
        for growth in growths:  # what is taken away serves every corner
            rates, directions = torch.linalg.eigh(growth - excess)
            if rates[-1] >= -margin / 4:
                excess += (directions * (rates + margin / 2).clamp(min=0)) @ directions.T
        return excess


class StencilKnobs(Knobs):
    """The constraints and the support are kept. With the mass, a growth acts on a site less the local mean."""

    def __init__(self, layer: ProjectedLayer, around: Neighbourhood) -> None:
        require_stored_weights(layer, "calibrate")
        self.layer = layer
        self.own = around.own
        self.base = layer._coefficients(torch.float64)
        self.original = {name: raw.detach().clone() for name, raw in layer._raw_blocks().items()}

    def turn(self, control: Tensor) -> None:
        linear = torch.zeros_like(self.base[:, self.layer._terms.linear])
        linear[:, self.own] = control[:, 1:]
        self.layer._assign(
            self.base + self.layer._rows.project(self.layer._terms.join(constant=control[:, :1], linear=linear))
        )

    def reset(self) -> None:
        for name, raw in self.layer._raw_blocks().items():
            raw.copy_(self.original[name])


class MemoryKnobs(Knobs):
    """Every control is allowed: the guard and the base keep the model bounded, whatever its weights."""

    def __init__(self, weights: Tensor, lags: Lags, center: Tensor, dt: float) -> None:
        self.weights = weights
        self.original = weights.detach().clone()
        self.lags = lags
        self.center = center
        self.dt = dt

    def turn(self, control: Tensor) -> None:
        forcing = control[:, :1] + control[:, 1:] @ self.center.to(control)[:, None]
        nudge = self.dt * torch.cat([forcing, control[:, 1:]], dim=1)
        self.weights.copy_(self.lags.constrained(nudged(self.lags, self.original.to(control), nudge)))

    def reset(self) -> None:
        self.weights.copy_(self.original)


class LinearMemoryKnobs(MemoryKnobs):
    """For a memory without guard, network or signals, on the flow ``a -> propagator @ a + offset``.

    A long memory amplifies a controller's nudges, and a lightly damped one takes longer to settle than any run lasts.
    """

    def __init__(
        self, knobs: MemoryKnobs, flow: tuple[Tensor, Tensor], noise: Tensor, metric: Tensor, mean: Tensor
    ) -> None:
        super().__init__(knobs.weights, knobs.lags, knobs.center, knobs.dt)
        self.propagator, self.offset = flow
        self.noise = noise.to(metric)
        self.metric = metric
        self.mean = mean

    def solve(self, variance: float) -> bool:
        """Multiply all the modes by the one factor that gives the variance, by Lyapunov's equation in those modes."""
        weights = self.original.to(self.metric)
        dim = self.lags.dim
        modes, vectors = torch.linalg.eig(companion(self.lags, weights, self.propagator))
        seen = self.metric.T.to(vectors) @ vectors[:dim]
        kicked = vectors.inverse()[:, :dim]
        shares = (seen.T @ seen.conj()) * (kicked @ (self.dt * self.noise).to(vectors) @ kicked.mH)
        products = modes[:, None] * modes.conj()
        growth = float(modes.abs().max()) or 1.0
        low = SLOWEST
        high = 0.0
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            found = float((shares / (1 - ((1 - 10**middle) / growth) ** 2 * products)).sum().real)
            low, high = (middle, high) if found > variance else (low, middle)
        weights = damped(self.lags, weights, self.propagator, (1 - 10**high) / growth)
        residual = self.mean - self.propagator @ self.mean - self.offset
        self.weights.copy_(at_rest(self.lags, weights, self.mean - self.center, residual))
        return True


def as_control(metric: Tensor, mean: Tensor, growth: Tensor, forcing: Tensor) -> Tensor:
    """Return the control that is ``growth (u - mean) + forcing`` in the variables ``u = a @ metric``."""
    columns = torch.cat([(forcing - growth @ mean)[:, None], growth @ metric.T], dim=1)
    return torch.linalg.solve(metric.T, columns)
