"""The closed-form model from which default training starts, and on which it ends if the network does not help."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import Trainer

from torch_spopinf._progress import progress
from torch_spopinf.analysis.climate import require_variation, snapshots
from torch_spopinf.analysis.judge import Verdict
from torch_spopinf.data.record import Record
from torch_spopinf.data.regular import at_one_step
from torch_spopinf.data.splitting import Split
from torch_spopinf.errors import quietly
from torch_spopinf.nn.models import coefficients
from torch_spopinf.nn.models.base_layer import find_layer, layer_of
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.projected import ProjectedLayer
from torch_spopinf.nn.models.scales import typical_sizes
from torch_spopinf.nn.networks.silencing import is_silent, silence
from torch_spopinf.structure.lattice import by_site
from torch_spopinf.training.closed_form import is_frozen
from torch_spopinf.training.comparison import LEAST_TO_CHOOSE, Referee
from torch_spopinf.training.weights import Weights, in_first_process
from torch_spopinf.tuning.finishing import simplest_of_the_best
from torch_spopinf.tuning.fitter import REFUSALS
from torch_spopinf.tuning.placement import fastest_device, for_selection, placed
from torch_spopinf.tuning.search import best_model
from torch_spopinf.tuning.trials import FEWEST, Trials, task_of


@torch.no_grad()
def prepare(trainer: Trainer, model: Model, split: Split, options: dict[str, Any]) -> None:
    """Fit whatever is unfitted, by the scheme that suits the data, and scale the networks.

    The fit takes the held-out part too. It is the result if the network does not help, and on a short record it needs
    every snapshot. A hybrid shares it, so the held-out part still tells what the network adds.

    Args:
        trainer: It tells which process does the search.
        model: It is changed in place.
        split: The record, and its parts for training and validation.
        options: The user's keywords for the layer's fit. With any, only the scheme is chosen.
    """
    layer = find_layer(model)
    was_fitted = layer is None or bool(layer.fitted)
    account = ""
    if not was_fitted:
        account = _fit(trainer, model, layer, split, options)
    model.prepare_training(split.whole, "midpoint", options)
    model.notes += account
    if layer is None or model.discrete_time:
        return

    # A user's network starts with random weights. Its last layer is set to zero, unless it already helps.
    states = snapshots(replace(split.whole, sharded=False))
    as_given = Weights.of(model)
    if silence(model, states):
        _keep_best(trainer, model, [Weights.of(model), as_given], split)

    # A layer that the user has fitted may be fitted again, but only while no network has adapted to it.
    if was_fitted and not is_frozen(model) and in_first_process(trainer, lambda: is_silent(model, states)):
        _review(trainer, layer, split)


def _fit(trainer: Trainer, model: Model, layer: Any, split: Split, options: dict[str, Any]) -> str:
    """Fit the layer, and with it a memory whose lags are left open. Return what the search chose, in words."""
    record = split.whole
    has_open_lags = getattr(model, "chooses_lags", False) and model.base is layer
    searched_part = model if has_open_lags else layer

    has_settings = isinstance(layer, ProjectedLayer)  # a spectral layer's fit makes its own choices
    is_only_a_trial = getattr(trainer, "fast_dev_run", False)
    if has_settings and not options and not record.sharded and not is_only_a_trial:
        found = in_first_process(trainer, lambda: _searched(layer, record, searched_part.discrete_time))
        if found:
            weights, account = found
            weights.load_into(searched_part)
            return account

    # Without a search, the only choice is between two schemes.
    layer.fit(record, scheme="midpoint", **options)
    variants = _with_refit(layer, lambda: layer.fit(record, scheme="euler", **options))
    _keep_best(trainer, layer, variants, split)
    return ""


def _review(trainer: Trainer, layer: Any, split: Split) -> None:
    """Mend what a fitted layer has by default and not by choice: Euler's scheme, or beside given operators no noise."""
    is_plain_euler_fit = layer.scheme == "euler" and layer.observation_sigma is None and layer.chosen_by is None
    if is_plain_euler_fit:
        bounded = layer.boundedness().bounded
        variants = _with_refit(layer, lambda: layer.refit(split.training, scheme="midpoint", bounded=bounded))
        _keep_best(trainer, layer, variants, split)
        if layer.scheme != "euler":
            note = "The layer was refitted by the midpoint scheme, which forecasts better."
            layer.notes = f"{note}\n{layer.notes}".strip()

    has_given_operators = isinstance(layer, ProjectedLayer) and layer.scheme is None
    if has_given_operators and not layer.sigma.any():  # no gradient could raise the noise from zero
        *_, noise_of_residuals = typical_sizes(layer, split.whole)
        coefficients.set_sigma(layer, by_site(noise_of_residuals, layer.channels)[0])


def _searched(layer: Any, record: Record, memory: bool) -> tuple[Weights, str] | None:
    """Return the model on such a layer that `autofit` would choose, if any, and its settings in words."""
    if record.count() < FEWEST:
        return None
    record = record.to(layer.fitted.device)
    record = record.to(fastest_device(record, layer.known_drift, layer.features))
    form = {name: placed(value, record.device) for name, value in coefficients.form(layer).items()}
    with suppress(*REFUSALS), quietly(), progress("Trying models", unit="model") as bar:
        require_variation(record)
        if memory:
            record = at_one_step(record, "A memory")
        features = coefficients.feature_count(layer)
        task = task_of(record, layer.signals, memory, features, fixed_form=True, lattice=layer.lattice)
        trials = Trials(record, task, form, standardize=False, seed=0, tick=bar.update)
        chosen = best_model(trials)

        # Calibration may have added a constant, which the user's layer lacks and so no optimizer holds.
        if layer.raw_constant is None and layer_of(chosen.model).raw_constant is not None:
            uncalibrated = trials.fitter(chosen.candidate).fit(chosen.candidate)
            chosen = chosen._replace(model=uncalibrated, remedies=())

        # The winner's attributes will replace those of the user's layer, so it first takes over the user's own.
        fitted = layer_of(chosen.model)
        fitted.basis = layer.basis
        fitted.sde_type = layer.sde_type
        fitted.names = fitted.names or layer.names
        fitted.input_names = fitted.input_names or layer.input_names
        fitted.chosen_by = "search"
        words = ", ".join([chosen.candidate.describe(task.dim, task.signals), *chosen.remedies])
        return Weights.of(chosen.model), f"Its closed-form part was chosen as by autofit: {words}."
    return None


def _with_refit(layer: Any, refit: Callable[[], Any]) -> list[Weights]:
    """Return the layer as it is, and as it is after another fit if that succeeds."""
    variants = [Weights.of(layer)]
    notes = layer.notes
    with suppress(*REFUSALS), quietly():
        refit()
        layer.notes = notes
        variants.append(Weights.of(layer))
    return variants


def _keep_best(trainer: Trainer, model: Model, variants: list[Weights], split: Split) -> None:
    """Make the model the first of its variants that no other beats in forecasts."""

    def best() -> Weights:
        with suppress(*REFUSALS), quietly():
            variants[0].load_into(model)
            trial_model = for_selection(model)
            referee = Referee(trial_model, split, LEAST_TO_CHOOSE, chooses=True)
            verdicts = []
            for variant in variants:
                variant.load_into(trial_model)
                verdicts.append(Verdict(referee.score(trial_model)))
            place = simplest_of_the_best(list(range(len(variants))), lambda place: verdicts[place])
            return variants[place]
        return variants[0]  # the record allows no forecasts

    in_first_process(trainer, best).load_into(model)
