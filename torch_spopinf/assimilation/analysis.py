"""What `assimilate` returns."""

import math

import torch
from torch import Tensor

from torch_spopinf._tensors import as_count
from torch_spopinf.assimilation.filter import Filter, Track
from torch_spopinf.assimilation.observations import Observations
from torch_spopinf.errors import option
from torch_spopinf.integration.brownian import Seed
from torch_spopinf.nn.models.model import continued
from torch_spopinf.typing import ArrayLike

CONSISTENT = 0.25  # the log of the innovations' size over that expected, within which a filter's spread can be trusted
CHANCE = 3.0  # standard errors of that log, which are allowed besides
EXACT = 1e-5  # of a step, by which a time may be moved without a word
FEWEST = 20  # readings, from which a sensor can be seen to be stuck or to be never negative
BELOW_ZERO = 0.02  # the share of such a sensor's estimates that may be negative
HEAVY = 1.3  # a factor on the spread at each analysis, beyond which it and not the model sets the spread


class Analysis:
    """What `assimilate` returns: a model's states, estimated from observations.

    Attributes:
        mean: The estimate of the states, ``(time, r)``, in float64.
        spread: Its standard deviation, ``(time, r)``.
        noise: The standard deviation of each sensor's error, ``(p,)``. It includes anything that a basis leaves out.
        log_likelihood: The log-likelihood of the observations. It is a tensor if the run was differentiable. On a
            lattice, it compares only between runs with the same number of members.
        innovations: Each observation minus its forecast, divided by the expected error, ``(time, p)``. It is NaN where
            nothing was seen.
        innovation_ratio: The root mean square of the innovations after the first row. It is 1 if the filter knows its
            own errors.
        inflation: The median factor on the spread before an analysis.
        warnings: The text of each warning that the run issued.
    """

    def __init__(self, ensemble: Filter, observed: Observations, variance: Tensor, lag: int, track: Track) -> None:
        self.model, self.members, self.lag, self.dt = ensemble.model, ensemble.members, lag, observed.dt
        self.mean, self.spread, self.noise = track.mean, track.spread, variance.detach().sqrt()
        likelihood = track.log_likelihood
        self.log_likelihood = likelihood if likelihood.requires_grad else float(likelihood)
        self.innovations, self.inflation = (track.innovations * track.expected.rsqrt()).detach(), track.inflation
        analysed = self.innovations[self.innovations.isfinite().any(1)]
        self.innovation_ratio = float(analysed[len(analysed) > 1 :].square().nanmean().sqrt())
        self.observed, self._local = observed, ensemble.regions.count > 1
        self._end, self._climate = track.end, ensemble.starts[-1]
        self.warnings = [*self._faults(track.diverged), *self._stuck_sensors(), *self._lost_signs()]

    def forecast(self, steps: int, *, u: ArrayLike | None = None, seed: Seed = None) -> Tensor:
        """Continue the ensemble from the last analysis.

        Args:
            steps: The number of steps to forecast.
            u: The inputs from the last row of the observations on, ``(steps + 1, m)``, or a constant ``(m,)``.
            seed: A number or a ``torch.Generator`` for the noise. Default: torch's global generator.

        Returns:
            The ensemble, ``(steps + 1, members, r)``.
        """
        times = self.observed.drive.after(len(self.mean) - 1, self.dt).times
        t0 = 0.0 if times is None else float(times)
        return continued(self.model, self._end.state, as_count(steps, "steps", least=0), self.dt, u, t0, seed)

    def summary(self) -> str:
        """Describe the run.

        Returns:
            A few lines of text. They say whether the innovations are as large as the filter expects.
        """
        seen = self.innovations.isfinite()
        moved = self.observed.steps.moved
        kind = f"smoother of lag {self.lag}" if self.lag else "filter"
        fine = "as expected, but see the warnings" if self.warnings else "as expected"
        rows = {
            "observations": f"{int(seen.sum()):,} in {len(seen):,} steps, {seen.double().mean():.0%} of the entries",
            **({"times": f"moved to the nearest step, by at most {moved:.2g} of it"} if moved > EXACT else {}),
            "noise": self.describe_noise(),
            "log-likelihood": f"{float(torch.as_tensor(self.log_likelihood).detach()):,.1f}",
            "mean spread": f"{self.spread.detach().square().mean().sqrt():.3g}",
            "inflation": f"{self.inflation:.3f}",
            "innovations": f"{self.innovation_ratio:.2f} of their expected size: {self._verdict() or fine}",
        }
        head = f"{'Local' if self._local else 'Ensemble'} {kind} with {self.members} members"
        lines = [f"  {label:<16}{text}" for label, text in rows.items()]
        return "\n".join([head, *lines, *(f"Warning: {message}" for message in self.warnings)])

    def describe_noise(self) -> str:
        """Describe the sensors' noise.

        Returns:
            Its standard deviation, or its range, as text.
        """
        return " to ".join(dict.fromkeys(f"{level:.3g}" for level in self.noise.aminmax()))

    def __repr__(self) -> str:
        return self.summary()

    def _verdict(self) -> str:
        count = int(self.innovations.isfinite().sum())
        allowed = math.exp(CONSISTENT + CHANCE / math.sqrt(2 * max(count, 1)))
        if not count or 1 / allowed <= self.innovation_ratio <= allowed:
            return ""
        return "too small" if self.innovation_ratio < 1 else "too large"

    def _faults(self, diverged: int) -> list[str]:
        size = f"The innovations are {self.innovation_ratio:.2g} times the size that the filter expects"
        remedy = f"Check {option('noise')}, add {option('members')}, or fit a model with memory"
        faults = {
            f"{size}, so the spread is too narrow. {remedy}.": self._verdict() == "too large",
            f"{size}, so the spread is too wide. Lower {option('noise')}, or leave it to be estimated. If the model "
            "was fitted to noisy data, its own noise is too large: learn it from the observations.": self._verdict()
            == "too small",
            f"The filter follows the observations only by widening its ensemble {self.inflation:.2g} times at each "
            f"analysis, so forecasts will be too sure. {remedy}.": self.inflation > HEAVY,
            f"Members diverged {diverged:,} times, and were drawn afresh from the climate. Look for outliers in the "
            "observations, or fit a bounded model.": diverged,
        }
        return [message for message, applies in faults.items() if applies]

    def _stuck_sensors(self) -> list[str]:
        lowest, highest, counts = self._extent()
        return [
            f"{self._sensor(column)} shows {float(lowest[column]):g} throughout, and was believed. If it is stuck, "
            "leave it out."
            for column in ((lowest == highest) & (counts >= FEWEST)).nonzero()[:1, 0].tolist()
        ]

    def _lost_signs(self) -> list[str]:
        """A Gaussian update knows nothing of a bound at zero."""
        lowest, _, counts = self._extent()
        if not (is_positive := (lowest >= 0) & (counts >= FEWEST)).any():
            return []
        estimates = self.observed.sensors.read(self.mean.detach())
        shares = (estimates < -self.noise).double().mean(0) * is_positive
        column = int(shares.argmax())
        if shares[column] < BELOW_ZERO:
            return []
        return [
            f"{self._sensor(column)} is never negative, but {float(shares[column]):.0%} of its estimates are, down to "
            f"{float(estimates[:, column].min()):.2g}. If it cannot be, model its logarithm or its square root."
        ]

    def _extent(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return each sensor's lowest and highest reading, and their number."""
        values = self.observed.values.detach()
        return values.nan_to_num(math.inf).amin(0), values.nan_to_num(-math.inf).amax(0), values.isfinite().sum(0)

    def _sensor(self, column: int) -> str:
        names = self.observed.column_names
        return f"The sensor {names[column] if names else f'in column {column}'}"
