"""``spopinf fit``."""

from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from torch_spopinf._files import atomic_write
from torch_spopinf.automatic.autofit import autofit
from torch_spopinf.cli import learning
from torch_spopinf.cli.comparison import compare, describe_comparison
from torch_spopinf.cli.description import describe_certificate, describe_model, describe_standard_errors
from torch_spopinf.cli.inputs import Trajectories, read_trajectories
from torch_spopinf.cli.lattices import check_flags
from torch_spopinf.cli.outcome import Outcome, counted, prose
from torch_spopinf.cli.outputs import FIGURE_SUFFIXES, check_output
from torch_spopinf.data.record import Record
from torch_spopinf.data.regular import at_one_step
from torch_spopinf.errors import DataError, SPOpInfError, warn
from torch_spopinf.nn.calls.sites import note_source
from torch_spopinf.nn.models.base_layer import layer_of
from torch_spopinf.nn.models.layer import SPOpInfLayer
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.spectral import SpectralLayer
from torch_spopinf.nn.models.stencil import StencilLayer
from torch_spopinf.structure.constraints import EnergyConstraint
from torch_spopinf.structure.library import Monomials
from torch_spopinf.tuning.screening import screen_constraints

_PASSED_IF_GIVEN = ("ridge", "shrinkage", "input_shrinkage", "seasonal_shrinkage", "max_iter", "solver")
_CHOSEN_BY_AUTO = (
    "scheme",
    *_PASSED_IF_GIVEN,
    "bounded",
    "sparse",
    "observation_noise",
    "stderr",
    "reach",
    "conserve_mass",
)


def run(arguments: Namespace) -> Outcome:
    if arguments.from_observations:
        return _from_observations(arguments)
    arguments.auto = arguments.auto or arguments.closure is not None or (arguments.cubic and not _told(arguments))
    check_flags(arguments)
    _check_combination(arguments)
    check_outputs(arguments, arguments.files)
    data, outcome = read_trajectories(arguments), Outcome()
    record = data.record()
    _describe_data(outcome, data, record)
    standardize, form = _standardizes(data, arguments), _form(data, arguments)
    if arguments.screen:
        form["constraint"] = _screened(outcome, record, arguments, form | {"standardize": standardize})
    result = None
    model: Model
    if arguments.auto:
        form |= {"closure": arguments.closure} if arguments.closure else {}
        form |= {"stationary": arguments.stationary, "spectral": arguments.spectral}
        model = autofit(
            record, lattice=data.lattice, noise=arguments.noise, seed=arguments.seed, standardize=standardize, **form
        )
    else:
        model = layer = _blank_layer(data, record.inputs, arguments, form)
        if data.lattice is None:
            _check_length(layer, record.count(), arguments)
        result = layer.fit(record, standardize=standardize, **_estimator(arguments))
    model.names, model.basis = data.names, data.basis
    if data.fields is not None:
        note_source(layer_of(model), data.fields)

    describe_model(outcome, model)
    if result is not None:
        facts = ("converged", "iterations", "log_likelihood", "observation_sigma")
        outcome.add(result.summary(), **{name: getattr(result, name, None) for name in facts})
        if arguments.stderr:
            try:
                describe_standard_errors(outcome, layer, result.stderr)
            except SPOpInfError as error:  # the model itself is sound, and must not be lost
                warn(f"No standard errors. {error}")
    if arguments.auto or arguments.bounded:
        describe_certificate(outcome, model)
    compare_and_save(outcome, model, data, arguments, advise=not arguments.auto)
    return outcome


def _from_observations(arguments: Namespace) -> Outcome:
    learning.check_flags(arguments)
    check_flags(arguments)
    _check_combination(arguments)
    check_outputs(arguments, arguments.files)
    data = read_trajectories(arguments)
    layer = _blank_layer(data, data.inputs[0].shape[-1] if data.inputs else 0, arguments, _form(data, arguments))
    options = _estimator(arguments) | {"standardize": _standardizes(data, arguments)}
    if arguments.scheme is None:  # the learning chooses it
        del options["scheme"]
    return learning.learn(layer, data, arguments, options)


def _standardizes(data: Trajectories, arguments: Namespace) -> bool:
    """POD has already brought the variables to one scale, and its coefficients must keep their common energy."""
    return arguments.standardize and data.basis is None


def _form(data: Trajectories, arguments: Namespace) -> dict[str, Any]:
    form: dict[str, Any] = {"constant": arguments.constant, "bilinear": arguments.bilinear, "period": data.period}
    form["constraint"] = None if arguments.constraint == "none" else EnergyConstraint(exclude=arguments.exclude)
    form |= {"harmonics": arguments.harmonics} if arguments.harmonics else {}
    return form | ({"features": Monomials(3)} if arguments.cubic else {})


def _blank_layer(data: Trajectories, inputs: int, arguments: Namespace, form: dict[str, Any]) -> Any:
    noise = arguments.noise or "diagonal"
    if data.lattice is not None and arguments.spectral:
        spectral = SpectralLayer(
            data.lattice, advection=data.lattice.channels == 1, conserve_mass=arguments.conserve_mass
        )
        note_source(spectral, data.fields)
        return spectral
    if data.lattice is not None:
        kept = {name: form[name] for name in ("constraint", "constant")}
        kept |= {} if arguments.reach is None else {"reach": arguments.reach}
        stencil = StencilLayer(data.lattice, conserve_mass=arguments.conserve_mass, noise=noise, **kept)
        note_source(stencil, data.fields)
        return stencil
    layer = SPOpInfLayer(data.dim, noise=noise, inputs=inputs, **form)
    layer.names = data.names  # for the fit's warnings and summary
    return layer


def check_outputs(arguments: Namespace, inputs: Sequence[Path]) -> None:
    """Raise before any work if the model or the report could not be written."""
    check_output(arguments.out, inputs)
    if arguments.report:
        check_output(arguments.report, [*inputs, arguments.out], FIGURE_SUFFIXES)


def compare_and_save(
    outcome: Outcome, model: Model, data: Trajectories, arguments: Namespace, advise: bool = True
) -> None:
    """Compare the model with the data, then write the model and the report: both, or neither."""
    comparison = compare(model, data, arguments.seed, getattr(arguments, "stationary", None))
    describe_comparison(outcome, comparison, advise)
    with ExitStack() as stack:
        if arguments.report:
            from torch_spopinf.cli.figures.report import save_report

            save_report(comparison, stack.enter_context(atomic_write(arguments.report)), arguments.report.suffix)
        model.save(arguments.out)
    written = f"Wrote {arguments.out} and {arguments.report}." if arguments.report else f"Wrote {arguments.out}."
    outcome.add(written, out=arguments.out, report=arguments.report)


def _told(arguments: Namespace) -> list[str]:
    """Return the options that were given, of those that --auto would choose."""
    values = {name: getattr(arguments, name) for name in _CHOSEN_BY_AUTO}
    return [name for name, value in values.items() if value is not None and value is not False]


def _check_combination(arguments: Namespace) -> None:
    flag = "--closure" if arguments.closure else "--auto"
    for name in _told(arguments) if arguments.auto else ():
        raise SPOpInfError(f"{flag} chooses the estimator itself. Leave out --{name.replace('_', '-')} or {flag}.")
    if arguments.cubic and arguments.screen:
        raise SPOpInfError("--screen tests a model without cubic terms. Leave out --cubic, or use --exclude.")
    if arguments.constraint == "none" and (arguments.exclude or arguments.screen):
        raise SPOpInfError("--exclude and --screen relax the energy constraint. Leave out --constraint none.")
    if arguments.bilinear and arguments.inputs is None:
        raise SPOpInfError("--bilinear multiplies the states by the inputs. Name those with --inputs.")
    if arguments.period is None and (arguments.harmonics or arguments.t0 is not None):
        raise SPOpInfError("--harmonics and --t0 describe a season. Add --period.")
    if arguments.rank is None and (arguments.stacked or arguments.area_weights):
        raise SPOpInfError("--stacked and --area-weights say how fields are reduced. Add --rank R.")


def _check_length(layer: SPOpInfLayer, transitions: int, arguments: Namespace) -> None:
    """Speak before a fit that the data cannot determine, since those are also the slowest."""
    terms = int(layer.kept.sum(1).max())
    if transitions > terms or arguments.ridge is not None or arguments.shrinkage:
        return
    message = (
        f"{transitions} transitions are too few for {terms} terms an equation. "
        "Add data, keep fewer states with --rank or --columns, or regularise with --shrinkage 10 or --auto."
    )
    if arguments.scheme == "midpoint" and not (arguments.bounded or arguments.sparse):  # it then has no maximum
        raise DataError(message)
    warn(message)


def _estimator(arguments: Namespace) -> dict[str, Any]:
    level = arguments.observation_noise or False
    return {
        "scheme": arguments.scheme or ("midpoint" if arguments.lattice else "euler"),
        **{name: getattr(arguments, name) for name in _PASSED_IF_GIVEN if getattr(arguments, name) is not None},
        "bounded": arguments.bounded,
        "sparse": arguments.sparse,
        "observation_noise": level[0] if isinstance(level, list) and len(level) == 1 else level,
    }


def _describe_data(outcome: Outcome, data: Trajectories, record: Record) -> None:
    trajectories = sum(states.shape[1:-1].numel() for states in data.states)
    unit = f" ({data.time_unit})" if data.time_unit else ""
    text = (
        f"Read {counted(record.count(), 'transition')} of {counted(data.dim, 'state')} in "
        f"{counted(trajectories, 'trajectory', 'trajectories')}, "
        f"at {'a step' if _is_regular(record) else 'uneven steps with a mean'} of {record.dt:.6g}{unit}."
    )
    if record.inputs:
        text += f" They are driven by {counted(record.inputs, 'input')}."
    if record.skipped:
        text += f" Skipped {counted(record.skipped, 'transition')} at missing values or gaps in time."
    outcome.add(prose(text), transitions=record.count(), skipped=record.skipped, trajectories=trajectories)


def _is_regular(record: Record) -> bool:
    """Whether the steps are equal, or calendar months."""
    try:
        return at_one_step(record, "").count() == record.count()
    except DataError:
        return False


def _screened(outcome: Outcome, record: Record, arguments: Namespace, form: dict[str, Any]) -> EnergyConstraint:
    scheme = "midpoint" if arguments.auto else arguments.scheme or "euler"
    noise = _estimator(arguments)["observation_noise"]
    violated = screen_constraints(record, scheme=scheme, observation_noise=noise, **form).violated
    found = f"{', '.join(map(str, violated))}, left free" if violated else "none"
    outcome.add(prose(f"Monomials of the energy constraint that the data contradict: {found}."), violated=violated)
    return EnergyConstraint(exclude=[*arguments.exclude, *violated])
