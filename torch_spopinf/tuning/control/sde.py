"""Steering a layer or a hybrid, through the layer's linear and constant terms."""

import torch
from torch import Tensor

from torch_spopinf.analysis.climate import Climate
from torch_spopinf.nn import seam
from torch_spopinf.nn.hybrid import HybridSDE
from torch_spopinf.nn.layer import SPOpInfLayer, layer_of
from torch_spopinf.structure.certificate import Certificate
from torch_spopinf.structure.drift import jacobian, symmetric
from torch_spopinf.structure.signals import NO_DRIVE
from torch_spopinf.tuning.control.controller import as_control, nearby, thin_variances

MARGIN = 1e-3  # the rate of decay that the certificate keeps, in one over a round
ATTEMPTS = 3  # alternations between the constraint and the certificate


class SDEPlant:
    """The constraint, the support and any certificate are kept."""

    def __init__(self, original: SPOpInfLayer | HybridSDE, climate: Climate) -> None:
        self.original, self.climate = original, climate
        self.layer = seam.clone(layer_of(original)).double()
        seam.allow_constant(self.layer)
        self.model: SPOpInfLayer | HybridSDE = self.layer
        if isinstance(original, HybridSDE):
            self.model = HybridSDE(self.layer, original.closure, original.diffusion)
        self.terms, self.base = seam.terms(self.layer), seam.coefficients(self.layer)
        certificate, corners, self.inverse_metric = self.layer.certificate(), None, climate.metric.inverse()
        if certificate is not None and original.signals:
            corners = original.signals.corners(self.layer.input_range if original.inputs else self.base.new_zeros(2, 0))
        self.cornered = self.terms.frozen(self.base, corners)
        self._certify(certificate)
        generic = 2 + torch.arange(self.terms.dim * (1 + self.terms.dim), device=self.base.device).double().sin()
        generic = generic.view(self.terms.dim, -1)
        self.restricted = not self._projected(generic).equal(generic)  # whether a control can break the constraint

        states, drive = climate.starts(512), NO_DRIVE
        if original.signals:
            replay = climate.replay(original, len(states))
            states, drive = replay.history[0], replay.drive(0, 1).at(0)
        variances = climate.covariance.diagonal() + thin_variances(climate)
        turning = ((self.model(states, **drive.pointwise()) @ climate.metric).square().mean(0) / variances).sqrt()
        noise = self.model.g(states.new_zeros(()) if drive.times is None else drive.times, states, drive.inputs)
        renewal = (climate.metric.T @ noise).square().sum(2).mean(0) / (2 * variances)
        self.interval = 0.5 / (float(torch.maximum(turning, renewal).max()) or 1 / climate.settled.dt)
        self.stride = max(round(self.interval / climate.settled.dt), 1)
        forgetting = float(renewal @ variances / variances.sum())
        if original.signals:
            self.interval = self.stride * climate.settled.dt  # they come at the record's steps
            # Under a forcing, the variance is far more than the noise renews, so that no longer shows the damping.
            slopes = jacobian(self.terms.frozen(self.base, original.signals.at(drive)), states)
            forgetting = max(forgetting, -float(slopes.diagonal(dim1=1, dim2=2).mean()))
        self.forgetting = min(self.interval * forgetting, 1.0)
        self.pace = climate.pace(self.model, self.interval)

    def allowed(self, control: Tensor) -> Tensor | None:
        for _ in range(ATTEMPTS):
            control = self._projected(control) if self.restricted else control
            if (excess := self._excess_growth(control)) is None:
                return control
            control = control - as_control(self.climate, excess, torch.zeros_like(self.climate.mean))
        return None

    def steer(self, control: Tensor) -> None:
        seam.assign(self.layer, self.base + self._as_coefficients(control))

    def start(self, members: int) -> Tensor:
        self.replay = self.climate.replay(self.model, members, self.stride) if self.model.signals else None
        self.states = self.starts = self.climate.starts(members) if self.replay is None else self.replay.history[0]
        self.rounds = 0
        return self.states

    def advance(self, generator: torch.Generator | None) -> Tensor:
        driven = {} if self.replay is None else self.replay.drive(self.rounds, 2).from_start()
        states = self.pace.run(self.model, self.states, 1, generator, **driven)[-1]
        self.states = states.where(nearby(self.climate, states)[:, None], self.starts)
        self.rounds += 1
        return self.states

    def free_run(self, members: int, rounds: int, generator: torch.Generator | None) -> Tensor:
        if self.model.signals:
            return self.climate.free_run(self.model, members, rounds, self.stride, generator)
        return self.model.simulate(self.climate.starts(members), rounds, self.interval, self.pace.fine, seed=generator)

    def recenter(self, control: Tensor) -> None:
        """Move the certificate's centre to where the adjusted layer has most room."""
        if self.certificate is not None:
            self.steer(control)
            self._certify(self.layer.certificate() or self.certificate)

    def commit(self, control: Tensor) -> None:
        seam.allow_constant(layer_of(self.original))
        seam.assign(layer_of(self.original), self.base + self._as_coefficients(control))

    def _as_coefficients(self, control: Tensor) -> Tensor:
        return self.terms.join(constant=control[:, :1], linear=control[:, 1:])

    def _projected(self, control: Tensor) -> Tensor:
        blocks = self.terms.split(seam.project(self.layer, self._as_coefficients(control)))
        return torch.cat([blocks["constant"], blocks["linear"]], dim=1)

    def _certify(self, certificate: Certificate | None) -> None:
        """Take the certificate that is to be kept, and work out the slopes at its centre under any extreme signals."""
        self.certificate = certificate
        if certificate is not None:
            self.slopes = jacobian(self.cornered, certificate.center).reshape(-1, *self.climate.metric.shape)

    def _excess_growth(self, control: Tensor) -> Tensor | None:
        """Return the growth that has to go for the certificate to hold about its centre, or None if it holds."""
        if self.certificate is None:
            return None
        margin = min(self.certificate.rate, MARGIN / self.interval)
        growths = symmetric(self.climate.metric.T @ (self.slopes + control[:, 1:]) @ self.inverse_metric.T)
        if torch.linalg.eigvalsh(growths).max() < -margin / 4:
            return None
        excess = torch.zeros_like(growths[0])
        for growth in growths:  # what is taken away serves every corner
            rates, directions = torch.linalg.eigh(growth - excess)
            if rates[-1] >= -margin / 4:
                excess += (directions * (rates + margin / 2).clamp(min=0)) @ directions.T
        return excess
