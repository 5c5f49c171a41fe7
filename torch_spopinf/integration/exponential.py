"""The exponential Runge-Kutta method ETDRK4 of Cox and Matthews (2002), for models whose linear part is stiff.

The drift is split as ``L a + N(a)``. The linear part ``L`` is integrated exactly, so it sets no limit on the step. The
rest is taken in four explicit stages, which gives fourth order. An additive noise gets the exact covariance that it
has under ``L``, so a linear model is simulated exactly at any step.

On a periodic lattice the same formulas hold for each wavenumber, with one small matrix for its channels.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_spopinf._devices import full_precision, widened
from torch_spopinf._tracing import inside_transform
from torch_spopinf.integration.schedule import Schedule
from torch_spopinf.integration.sde import Dynamics
from torch_spopinf.integration.stepper import State, Stepper
from torch_spopinf.structure.linear import LinearPart, times
from torch_spopinf.structure.signals import holding

DOUBLINGS = 30  # the noise's covariance is built up from a step that is 2^30 times as short
JITTER = 1e-12  # on the noise's correlations, which are singular if fewer noises than states drive them


class SubstepMatrices(NamedTuple):
    """The matrices of one substep of length ``h``. Each is a function of ``h L``."""

    linear: Tensor  # L itself
    half_decay: Tensor  # exp(h L / 2)
    half_gain: Tensor  # what a constant forcing adds in half a substep
    decay: Tensor  # exp(h L)
    first: Tensor  # these three weigh the stages
    middle: Tensor
    last: Tensor
    kick: Tensor  # on the Wiener increments if the noise is constant, and otherwise on the noise that they give


class ExponentialStepper(Stepper):
    """Steps a stochastic differential equation with a `LinearPart`. The state is the snapshot alone."""

    drift_calls = 4

    def __init__(self, schedule: Schedule, dynamics: Dynamics, linear: LinearPart) -> None:
        super().__init__(schedule)
        self.dynamics = dynamics
        self.linear = linear
        self.seen = dynamics.seen
        self.has_constant_noise = dynamics.additive and not schedule.signals.harmonics
        self._latest: tuple[Tensor | None, SubstepMatrices] | None = (
            None  # the weights, and the settings that they are for
        )

    def prepare(self, increments: Tensor, first: int) -> Sequence[Tensor | None]:
        """Add the settings ``(n, members, 1 + m)`` on which the weights depend, if members or steps differ in any."""
        _, signals = super().prepare(increments, first)
        uneven = self.schedule.uneven
        inputs = self.linear.inputs
        if uneven is None and not inputs:
            return increments, signals, None
        if uneven is None:
            lengths = widened(increments[..., :1]).new_full((*increments.shape[:2], 1), self.schedule.step)
        else:
            lengths = widened(uneven[self.schedule.step_of(first, len(increments), uneven.device), :, None])
        settings = [lengths] if signals is None else [lengths, widened(signals[..., :inputs])]
        return increments, signals, torch.cat(settings, dim=-1)

    def step(self, state: State, *prepared: Any) -> State:
        (snapshot,) = state
        increment, signals, settings = prepared
        weights = self._weights(settings, snapshot)
        linear = self.linear
        drift = holding(self.dynamics.drift, signals)

        def remainder(modes: Tensor) -> Tensor:
            return linear.to_modes(drift(linear.from_modes(modes))) - times(weights.linear, modes)

        with full_precision(snapshot.device):
            start = linear.to_modes(snapshot)
            decayed = times(weights.half_decay, start)
            at_start = remainder(start)
            first_guess = decayed + times(weights.half_gain, at_start)
            at_first_guess = remainder(first_guess)
            at_second_guess = remainder(decayed + times(weights.half_gain, at_first_guess))
            end_guess = times(weights.half_decay, first_guess) + times(
                weights.half_gain, 2 * at_second_guess - at_start
            )
            end = times(weights.decay, start) + times(weights.first, at_start)
            end = end + times(weights.middle, at_first_guess + at_second_guess)
            end = end + times(weights.last, remainder(end_guess))
            if not self.has_constant_noise:  # it is evaluated where the substep starts, as Itô's integral has it
                increment = holding(self.dynamics.noise, signals)(snapshot, increment).to(snapshot.dtype)
            return (linear.from_modes(end + times(weights.kick, linear.to_modes(increment))),)

    def _weights(self, settings: Tensor | None, snapshot: Tensor) -> SubstepMatrices:
        """Return the weights of a substep. They are worked out again only when its settings change."""
        is_traced = settings is not None and (settings.requires_grad or inside_transform())
        if self._latest is not None and not is_traced:
            earlier, weights = self._latest
            if settings is None or (earlier is not None and settings.equal(earlier)):
                return weights
        weights = self._new_weights(settings, snapshot, each_member=is_traced)
        dtype = self.linear.to_modes(snapshot[:1]).dtype
        self._latest = settings, SubstepMatrices(*(matrices.to(dtype).to(snapshot.device) for matrices in weights))
        return self._latest[1]

    def _new_weights(self, settings: Tensor | None, snapshot: Tensor, each_member: bool) -> SubstepMatrices:
        noise = None
        if self.has_constant_noise:
            noise = self.linear.matrices_of(lambda increments: self.dynamics.noise(None, increments), snapshot)
        if settings is None:
            return _weights(self.linear.matrices, self.schedule.step, noise)
        # The members of an ensemble share their settings, and a matrix exponential costs far more than a step.
        distinct, places = (settings, slice(None)) if each_member else settings.unique(dim=0, return_inverse=True)
        matrices = self.linear.under(distinct[:, 1:])
        lengths = distinct[:, 0].view(-1, *[1] * (matrices.ndim - 1))
        weights = _weights(matrices, lengths, noise)
        return SubstepMatrices(*(each[0] if len(distinct) == 1 else each[places] for each in weights))


def _weights(linear: Tensor, length: Tensor | float, noise: Tensor | None) -> SubstepMatrices:
    """Return the weights for matrices ``(..., c, c)``, a substep's `length`, and any constant noise matrices.

    The functions ``phi_k(z) = (exp(z) - 1 - ... - z^(k-1) / (k-1)!) / z^k`` would lose all their digits near zero. But
    they are the first row of the exponential of a block matrix (Sidje, 1998), which does not.
    """
    size = linear.shape[-1]
    shift = linear.new_ones(3 * size).diag(size)
    blocks = torch.nn.functional.pad(length * linear, (0, 3 * size, 0, 3 * size)) + shift
    half = torch.linalg.matrix_exp(blocks / 2)
    half_decay, half_phi1, _, _ = half[..., :size, :].split(size, dim=-1)
    decay, phi1, phi2, phi3 = (half[..., :size, :] @ half).split(size, dim=-1)
    return SubstepMatrices(
        linear=linear,
        half_decay=half_decay,
        half_gain=length * half_phi1,
        decay=decay,
        first=length * (phi1 - 3 * phi2 + 4 * phi3),
        middle=length * (2 * phi2 - 4 * phi3),
        last=length * (4 * phi3 - phi2),
        kick=phi1 if noise is None else _exact_kick(length * linear, noise),
    )


def _exact_kick(exponent: Tensor, noise: Tensor) -> Tensor:
    """Return the matrix that gives a Wiener increment the covariance of the `noise`, as it decays within the substep.

    That covariance is the mean of ``exp(s Z) G G* exp(s Z)*`` over ``s`` from 0 to 1. Each doubling of the interval
    adds a decayed copy of the first half.
    """
    change = exponent / 2**DOUBLINGS  # the decay less the identity, which would swallow its digits
    covariance = (noise @ noise.mH).expand_as(change)
    for _ in range(DOUBLINGS):
        decayed = covariance + change @ covariance
        covariance = (covariance + decayed + decayed @ change.mH) / 2
        change = 2 * change + change @ change
    # The factor must tend to the noise matrix as the substep shrinks, or paths would not converge for given increments.
    # So the states with a noise of their own come first, and each column takes the sign or the phase of that noise.
    own = noise.diagonal(dim1=-2, dim2=-1)
    order = (own == 0).reshape(-1, own.shape[-1]).all(0).int().argsort(stable=True)
    back = order.argsort()
    factor = _cholesky(covariance[..., order, :][..., order])[..., back, :][..., back]
    return factor * own.detach().sgn().where(own != 0, 1)[..., None, :]


def _cholesky(covariance: Tensor) -> Tensor:
    """Return a factor of a covariance whose variances may be zero, or of very different sizes."""
    variances = covariance.diagonal(dim1=-2, dim2=-1).real
    sizes = variances.where(variances > 0, 1).sqrt()
    correlation = covariance / sizes[..., None] / sizes[..., None, :]
    correlation = correlation + (JITTER + (variances <= 0).to(variances)).diag_embed()
    return (sizes * (variances > 0))[..., None] * torch.linalg.cholesky_ex(correlation).L
