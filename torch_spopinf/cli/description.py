"""A model in words."""

from operator import attrgetter
from pathlib import Path
from typing import Any

import torch

from torch_spopinf.cli.lattices import moved
from torch_spopinf.cli.outcome import Outcome, counted, prose, table
from torch_spopinf.data.pod import POD
from torch_spopinf.errors import ModelFileError
from torch_spopinf.nn.models import coefficients
from torch_spopinf.nn.models.base_layer import layer_of
from torch_spopinf.nn.models.layer import SPOpInfLayer
from torch_spopinf.nn.models.model import Model, equation_names
from torch_spopinf.nn.models.result import AnyStandardErrors
from torch_spopinf.nn.models.spectral import SpectralLayer
from torch_spopinf.nn.saving import load, load_to_show
from torch_spopinf.structure.constraints import EnergyConstraint
from torch_spopinf.structure.equations import state_names
from torch_spopinf.structure.monomials import Operators
from torch_spopinf.structure.stencil import Stencil
from torch_spopinf.structure.terms import DrivenOperators

_MOST_PRINTED_TERMS = 200


def load_model(path: Path, to_run: bool = True, lattice: tuple[int, ...] | None = None) -> Model:
    """Load a model, and move it to any other size of `lattice`. One that is to run must need none of a user's code."""
    model = load(path) if to_run else load_to_show(path)
    if not isinstance(model, Model):
        raise ModelFileError(f"{path} holds a {type(model).__name__}. Open it in Python with torch_spopinf.load.")
    if not isinstance(model.basis, POD):  # the command cannot know how to call a module that stands in for one
        model.basis = None
    return moved(model, lattice).requires_grad_(False).eval()


@torch.no_grad()
def describe_model(outcome: Outcome, model: Model, all_equations: bool = False) -> None:
    """Add the model's layer, whatever is wrapped around that, and its notes."""
    if isinstance(layer := layer_of(model), SpectralLayer):
        _describe_spectral(outcome, model, layer)
    else:
        _describe_layer(outcome, model, all_equations)
    text, facts = model.describe_additions()
    outcome.add(prose(text), **facts)
    outcome.add(model.notes, kind=type(model).__name__, dt=model.dt, notes=model.notes)


def _describe_spectral(outcome: Outcome, model: Model, layer: SpectralLayer) -> None:
    text = f"A spectral model on {layer.lattice.describe()}.{' It conserves mass.' * layer.conserve_mass}"
    facts = {name: getattr(layer, name) for name in ("dim", "conserve_mass", "advection", "sigma")}
    outcome.add(text, lattice=vars(layer.lattice), names=equation_names(layer), **facts)
    outcome.add(model.equations())


def _describe_layer(outcome: Outcome, model: Model, all_equations: bool) -> None:
    """Add the layer's kind, its equations or their summary, and its noise."""
    layer = layer_of(model)
    names, basis = equation_names(layer), layer.basis
    operators = Operators(layer.quadratic, layer.linear, layer.constant)
    kind = f"whose quadratic term {_constraint_in_words(layer)}" if layer.quadratic.any() else "with no quadratic term"
    text = f"A model of {counted(len(names), 'state')} {kind}."
    if layer.lattice is not None:
        mass = " It conserves mass." * layer.conserve_mass
        text = f"A stencil of reach {layer.reach} on {layer.lattice.describe()}, {kind}.{mass}"
        form = {name: getattr(layer, name) for name in ("reach", "conserve_mass", "neighbours", "noise_kernel")}
        outcome.add("", lattice=vars(layer.lattice), **form)
    if basis is not None:
        text += (
            f" The states are the coefficients of {counted(basis.rank, 'POD mode')}, which hold "
            f"{basis.energy_fraction:.2%} of the energy of fields of shape {basis.field_shape}."
        )
    outcome.add(
        prose(text),
        dim=layer.dim,
        names=names,
        constraint=repr(layer.constraint) if layer.constraint else None,
        constraint_residual=float(layer.constraint_residual()),
        basis=basis and {"field_shape": basis.field_shape, "energy_fraction": basis.energy_fraction},
        sigma=layer.sigma,
        noise_covariance=None if layer.lattice else layer.noise_covariance,
        **operators._asdict(),
    )
    driven = [*_describe_signals(outcome, layer), *_describe_features(outcome, layer)]
    terms = sum(int(operator.count_nonzero()) for operator in (*operators, *driven))
    if all_equations or terms <= _MOST_PRINTED_TERMS:
        outcome.add(model.equations())
    else:
        own = layer.linear[:, layer.linear.shape[1] // len(names) // 2 :: layer.linear.shape[1] // len(names)]
        columns = (layer.constant, own.diagonal(), layer.linear.norm(dim=1), layer.quadratic.norm(dim=(1, 2)))
        rows = list(zip(names, *(column.tolist() for column in (*columns, layer.sigma)), strict=True))
        outcome.add(
            f"The equations have {terms:,} terms, which `spopinf show MODEL --equations` prints. In summary:\n"
            + table(["state", "constant", "own linear rate", "linear norm", "quadratic norm", "noise sigma"], rows)
        )


def _describe_signals(outcome: Outcome, layer: SPOpInfLayer) -> list[torch.Tensor]:
    """Add the inputs with their ranges, and the season. Return their operators."""
    if not layer.signals:
        return []
    names, sentences = layer.signals.labels(layer.input_names)[: layer.inputs], []
    limits = layer.input_range if layer.inputs else None
    if limits is not None:
        ranges = (
            f"{name} from {low:.4g} to {high:.4g}" for name, low, high in zip(names, *limits.tolist(), strict=True)
        )
        sentences.append(f"Its inputs are {', '.join(ranges)}. Each is held over a step.")
    if layer.period is not None:
        sentences.append(f"Its season has a period of {layer.period:.7g} and {counted(layer.harmonics, 'harmonic')}.")
    operators = {name: getattr(layer, name) for name in (*DrivenOperators._fields, "seasonal_noise")}
    facts = {"input_names": names, "input_range": limits, "period": layer.period, "harmonics": layer.harmonics}
    outcome.add(prose(" ".join(sentences)), **facts, **operators)
    return list(operators.values())


def _describe_features(outcome: Outcome, layer: SPOpInfLayer) -> list[torch.Tensor]:
    """Add the features, and return their operator."""
    if (library := coefficients.terms(layer).library) is None:
        return []
    labels = library.labels(state_names(layer.names, layer.dim), [])
    text = f"Each equation also has {counted(library.size, 'further term')}."
    outcome.add(text, feature_names=labels, feature_operator=layer.feature_operator)
    return [layer.feature_operator]


@torch.no_grad()
def describe_standard_errors(outcome: Outcome, layer: Any, stderr: AnyStandardErrors) -> None:
    """Add every coefficient that is not fixed at zero, with its standard error."""
    names, terms = equation_names(layer), coefficients.terms(layer).whole
    seen = terms.neighbourhood.labels(names) if isinstance(terms, Stencil) else names
    labels = [*(label or "1" for label in terms.labels(seen, layer.input_names)), "noise"]

    def columns(source: Any) -> list[list[float]]:
        driven = DrivenOperators(*attrgetter(*DrivenOperators._fields)(source)) if layer.signals else None
        operators = Operators(source.quadratic, source.linear, source.constant)
        packed = terms.pack(operators, driven, source.feature_operator if terms.library else None)
        return torch.column_stack([packed, source.sigma]).tolist()

    values, errors = columns(layer), columns(stderr)
    rows = [
        (name, term, value, error)
        for name, row, row_errors in zip(names, values, errors, strict=True)
        for term, value, error in zip(labels, row, row_errors, strict=True)
        if value
    ]
    outcome.add(
        "Standard errors, which are too small if the residuals are correlated or terms were dropped:\n"
        + table(["equation", "term", "estimate", "standard error"], rows),
        stderr=stderr._asdict(),
    )


def describe_certificate(outcome: Outcome, model: Model) -> None:
    """Add whether the model is sure to stay bounded. A layer's certificate does not cover what is added to it."""
    quadratic = layer_of(model).features is None and model.lattice is None
    if model.describe_additions()[0] or not (quadratic or model.boundedness().bounded):
        bounded, reason = model.boundedness()
        text = "" if reason in model.notes else prose(reason)  # autofit's notes have said it already
        outcome.add(text, certificate=None, boundedness={"bounded": bounded, "reason": reason})
    else:
        _describe_trapping_ball(outcome, layer_of(model))


def _describe_trapping_ball(outcome: Outcome, layer: SPOpInfLayer) -> None:
    """Add the trapping certificate, or what its absence means."""
    certificate = layer.certificate()
    if certificate is None:
        remedy = "Fit with --bounded" if _preserves_energy(layer) else "Fit with the whole constraint and --bounded"
        text = (
            "No certificate of boundedness: no trapping ball was found. The model may still stay bounded, but nothing "
            f"guarantees it: a quadratic term that preserves energy does not stop the linear term from adding more. "
            f"{remedy} to get a certificate."
        )
        outcome.add(prose(text), certificate=None)
        return
    rate, radius = float(certificate.rate), float(certificate.radius)
    center = ", ".join(f"{value:.4g}" for value in certificate.center.tolist())
    text = (
        f"Certificate of boundedness: without noise, every path approaches the trapping ball of radius {radius:.4g} "
        f"about ({center}) at a rate of at least {rate:.4g}, and never leaves it. With noise, the mean energy stays "
        "bounded. Distances are measured in the constraint's energy."
    )
    text += " It holds in every season." if layer.period else ""
    text += " It holds for inputs within their ranges." if layer.inputs else ""
    outcome.add(prose(text), certificate={"center": certificate.center, "rate": rate, "radius": radius})


def _preserves_energy(layer: SPOpInfLayer) -> bool:
    return isinstance(layer.constraint, EnergyConstraint) and not layer.constraint.exclude


def _constraint_in_words(layer: SPOpInfLayer) -> str:
    constraint = layer.constraint
    if not isinstance(constraint, EnergyConstraint):
        return "is unconstrained" if constraint is None else "meets a linear constraint"
    text = "preserves energy" if constraint.weight is None else "preserves a weighted energy"
    return f"{text} but for the monomials {', '.join(map(str, constraint.exclude))}" if constraint.exclude else text
