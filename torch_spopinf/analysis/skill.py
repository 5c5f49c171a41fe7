"""The scores of one forecaster over many starts, with their sampling errors."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from math import nan
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot
from torch.nn.utils.rnn import pad_sequence

from torch_spopinf.analysis.climate import DIVERGED, in_metric
from torch_spopinf.analysis.scores import crps, energy_score

PENALTY = 10.0  # the error that a member is charged once it has diverged, in standard deviations


class Cases(NamedTuple):
    """What was to be forecast."""

    outcomes: Tensor  # (leads, starts, r)
    mean: Tensor  # (r,): the record's
    spread: Tensor
    blocks: list[int]  # by lead: stretches of consecutive starts that are long enough to count as independent

    def in_variables(self, metric: Tensor) -> "Cases":
        """Return the cases for the states ``a @ metric``."""
        spread = in_metric(self.spread.square(), metric.square()).sqrt().flatten()
        return Cases(
            in_metric(self.outcomes, metric).flatten(-2), in_metric(self.mean, metric).flatten(), spread, self.blocks
        )

    def in_common_blocks(self) -> "Cases":
        """Return the cases with the longest lead's blocks at every lead, for a score that joins the leads."""
        return self._replace(blocks=[min(self.blocks)] * len(self.blocks))


class Measures(NamedTuple):
    """The scores of `Skill`, or their standard errors."""

    energy_score: Tensor
    crps: Tensor
    rmse: Tensor
    correlation: Tensor
    spread: Tensor
    spread_ratio: Tensor


@dataclass(frozen=True, eq=False)
class Skill:
    """Scores by lead, in the data's units.

    Attributes:
        energy_score: ``(leads,)``: the error of the whole ensemble in all states together.
        crps: ``(leads, r)``: the same for each state alone.
        rmse: ``(leads, r)``: the error of the ensemble's mean.
        correlation: ``(leads, r)``: that of the ensemble's mean with the outcome.
        spread: ``(leads, r)``: the `rmse` that the ensemble expects of itself.
        spread_ratio: ``(leads,)``: spread over error in all states together. It is 1 for an honest ensemble.
        ranks: ``(leads, r, members + 1)``: how often the outcome exceeded so many members. It is flat for one.
        diverged: ``(leads,)``: the share of members lost. Each is charged an error of ten standard deviations.
        stderr: The standard error of each of the first six, from leaving out one block of starts at a time.
    """

    energy_score: Tensor
    crps: Tensor
    rmse: Tensor
    correlation: Tensor
    spread: Tensor
    spread_ratio: Tensor
    ranks: Tensor = field(repr=False)
    diverged: Tensor
    stderr: Measures = field(repr=False)
    replicates: Tensor = field(repr=False)  # (blocks, leads): the energy score without each block, padded with NaN

    @classmethod
    def of(cls, ensembles: Tensor, cases: Cases) -> "Skill":
        """Score ensembles ``(leads, starts, members, r)``."""
        ensembles, lost = _with_stand_ins(ensembles, cases)
        terms = _terms(ensembles, lost, cases).transpose(0, 1)
        replicates = _measures(pad_sequence(list(map(_leaving_out, terms.unbind(1), cases.blocks)), padding_value=nan))
        errors = Measures(*map(jackknife, replicates))
        return cls(*_measures(terms.mean(0)), _ranks(ensembles, cases), lost.mean(1), errors, replicates.energy_score)

    @classmethod
    def by_lead(cls, ensembles: Iterable[Tensor], cases: Cases) -> "Skill":
        """Score an ensemble ``(starts, members, r)`` for each lead, holding only one at a time."""
        parts = [
            cls.of(ensemble[None], cases._replace(outcomes=outcomes[None], blocks=[blocks]))
            for ensemble, outcomes, blocks in zip(ensembles, cases.outcomes, cases.blocks, strict=True)
        ]
        scores = [
            torch.cat([getattr(part, name) for part in parts]) for name in (*Measures._fields, "ranks", "diverged")
        ]
        errors = Measures(*map(torch.cat, zip(*(part.stderr for part in parts), strict=True)))
        replicates = pad_sequence([part.replicates[:, 0] for part in parts], padding_value=nan)
        return cls(*scores, errors, replicates)  # type: ignore[call-arg, arg-type]

    def over(self, other: "Skill") -> tuple[Tensor, Tensor]:
        """Compare the energy score with another one from the same starts.

        Args:
            other: The scores of another model, or one of the ``baselines``.

        Returns:
            This score divided by the other, and the standard error of that ratio. Each has the shape ``(leads,)``.
        """
        return self.energy_score / other.energy_score, jackknife(self.replicates / other.replicates)


def _with_stand_ins(ensembles: Tensor, cases: Cases) -> tuple[Tensor, Tensor]:
    """Replace each lost member by a distant state, and return the share lost from each start too."""
    kept = (ensembles - cases.mean).norm(dim=-1) <= DIVERGED * cases.spread.norm()
    return ensembles.where(kept[..., None], cases.mean + PENALTY * cases.spread), (~kept).double().mean(-1)


def _charged_energy_score(ensembles: Tensor, lost: Tensor, cases: Cases) -> Tensor:
    """A fair score takes a lone outlier for spread and hardly notices it, so the lost members are charged apart."""
    return energy_score(ensembles, cases.outcomes) + PENALTY * cases.spread.norm() * lost


def _terms(ensembles: Tensor, lost: Tensor, cases: Cases) -> Tensor:
    """Return the terms ``(leads, starts, 9, r)`` whose means over the starts give all the scores."""
    members = ensembles.shape[-2]
    forecast, outcome = ensembles.mean(-2) - cases.mean, cases.outcomes - cases.mean
    # The mean of a finite ensemble has its own sampling error, which this factor adds to the variance.
    variance = ensembles.var(-2) * (1 + 1 / members) if members > 1 else torch.zeros_like(forecast)
    energy = _charged_energy_score(ensembles, lost, cases)[..., None].expand_as(forecast)
    marginal = crps(ensembles, cases.outcomes) + PENALTY * cases.spread * lost[..., None]
    moments = [forecast, outcome, forecast.square(), outcome.square(), forecast * outcome]
    return torch.stack([energy, marginal, (forecast - outcome).square(), variance, *moments], dim=-2)


def _leaving_out(terms: Tensor, blocks: int) -> Tensor:
    """Return the mean over the starts, without each block in turn."""
    parts = terms.tensor_split(blocks)
    total = terms.sum(0)
    return torch.stack([(total - part.sum(0)) / (len(terms) - len(part)) for part in parts])


def _measures(means: Tensor) -> Measures:
    energy, marginal, error, variance, forecast, outcome, forecast_square, outcome_square, product = means.unbind(-2)
    sizes = (forecast_square - forecast.square()) * (outcome_square - outcome.square())
    correlation = (product - forecast * outcome) / sizes.sqrt()
    ratio = (variance.sum(-1) / error.sum(-1)).sqrt()
    return Measures(energy[..., 0], marginal, error.sqrt(), correlation, variance.sqrt(), ratio)


def _ranks(ensembles: Tensor, cases: Cases) -> Tensor:
    below = (ensembles < cases.outcomes[..., None, :]).sum(-2)
    return one_hot(below, ensembles.shape[-2] + 1).sum(1)


def jackknife(replicates: Tensor) -> Tensor:
    """Return the standard error of an estimate, from its values with each block of the data left out in turn."""
    blocks = (~replicates.isnan()).sum(0)
    return ((blocks - 1) * (replicates - replicates.nanmean(0)).square().nanmean(0)).sqrt()
