"""One call from data to a model: trying fits against held-out parts of the record, and saying what was chosen."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from torch_spopinf._progress import progress
from torch_spopinf._tensors import as_count, check_choice, check_flag
from torch_spopinf.analysis.climate import require_variation
from torch_spopinf.automatic import neural, notes
from torch_spopinf.data.checks import as_record, with_stationarity
from torch_spopinf.data.gaps import warn_of_losses
from torch_spopinf.data.lattice_checks import warn_of_misfits
from torch_spopinf.data.oddities import warn_of_wrapping
from torch_spopinf.data.record import Record
from torch_spopinf.data.regular import at_one_step
from torch_spopinf.data.sites import conserves_mass
from torch_spopinf.errors import DataError, SPOpInfError, option, quietly, warn, wording
from torch_spopinf.estimation.memory.regression import USUAL_REACH
from torch_spopinf.estimation.problem import require_room_for_fit
from torch_spopinf.nn.calls.driving import checked_signals
from torch_spopinf.nn.calls.features import checked_names, library_of
from torch_spopinf.nn.calls.sites import as_flat_states, checked_source, note_source
from torch_spopinf.nn.models.base_layer import layer_of
from torch_spopinf.nn.models.on_lattices import require_lattice
from torch_spopinf.nn.models.spectral import SpectralLayer
from torch_spopinf.structure.constraints import ConstraintLike, EnergyConstraint
from torch_spopinf.structure.lattice import Lattice
from torch_spopinf.structure.signals import Signals
from torch_spopinf.structure.terms import Terms
from torch_spopinf.tuning.placement import fastest_device, placed
from torch_spopinf.tuning.search import best_model
from torch_spopinf.tuning.trials import FEWEST, Trials, task_of
from torch_spopinf.typing import ArrayLike, StateFunction, Times, TimeStep, Trajectories

LONGEST_REACH = (5, 3)  # in one dimension and in two
MOST_WORK = 2e12  # multiplications in one pass over the record, about a minute, beyond which no longer reach is tried


@torch.no_grad()
def autofit(
    x: Trajectories,
    dt: TimeStep | None = None,
    *,
    t: Times | None = None,
    u: ArrayLike | None = None,
    t0: Times = 0.0,
    bilinear: bool = False,
    period: float | None = None,
    harmonics: int | None = None,
    missing: str = "raise",
    constraint: ConstraintLike = "energy",
    constant: bool = True,
    known_drift: ArrayLike | StateFunction | None = None,
    noise: str | None = None,
    standardize: bool = False,
    seed: int = 0,
    closure: str | None = None,
    features: StateFunction | None = None,
    feature_names: Sequence[str] | None = None,
    lattice: Lattice | None = None,
    stationary: bool | None = None,
    spectral: bool = False,
) -> Any:
    """Choose and fit a model by cross-validation.

    It tries a table of settings, such as the scheme, the shrinkage and the lags of a memory. For each setting it
    selects the simplest value whose held-out forecasts are within one standard error of the best. If the data are
    stationary, it also calibrates the model's long-run mean and variance to theirs.

    Read the model's ``notes``: they say what was chosen, and why. A warning names any check that the model failed.

    Args:
        x: The states. One trajectory has the shape ``(time, r)``, and an ensemble ``(time, batch, r)``. A list of those
            is accepted too. With a `lattice`, they may be fields.
        dt: The time between two snapshots. Leave it out if you give `t`, or if `x` has its own times.
        t: The time of each snapshot, in place of `dt`. The times may be uneven, and may be dates. For a list of
            trajectories, give a list.
        u: The inputs, with one row for each row of `x`: ``(time, m)`` or ``(time, batch, m)``. A constant input has the
            shape ``(m,)``. For a list of trajectories, give a list.
        t0: The time of the first row, which sets the phase of a season. It is a number or a date, or one for each
            trajectory. Leave it out if you give time stamps.
        bilinear: Whether the inputs also multiply the states.
        period: The period of a season, in the unit of `dt`. The season is left out if it does not help.
        harmonics: The number of harmonics of the season. Default: chosen, from 0 to 4.
        missing: ``"raise"`` refuses a NaN or a fill value. ``"skip"`` leaves out the steps that touch one.
        constraint: ``"energy"``, an `EnergyConstraint`, a `LinearConstraint`, or None for plain operator inference.
        constant: Whether the model has a constant forcing ``D`` to infer.
        known_drift: A part of the drift that is known, and so not inferred. It is a vector ``(r,)``, or a function or a
            module from states ``(..., r)`` to the same shape.
        noise: ``"diagonal"`` or ``"full"``. Default: diagonal for a dense layer, chosen for a stencil, and full for a
            memory.
        standardize: Whether to conserve the energy of the standardised states. Use it for states in different units.
            The model stays in the original units.
        seed: The seed of the forecasts by which models are compared.
        closure: None gives a layer, which is an SDE with readable equations. ``"memory"`` gives a `MemoryModel`, which
            usually forecasts better. ``"neural"`` also trains a network for that memory, and keeps it if it helps. Its
            logs go to ``lightning_logs/``.
        features: Further terms to try: `Monomials`, or a function as for the layer. They are kept only if they improve
            the forecasts.
        feature_names: The names of the columns of a function that is given as `features`, for the equations.
        lattice: A `Lattice`, if the states are the sites of a grid. The layer is then a `StencilLayer`. Its reach is
            chosen too, and it conserves mass if the data do.
        stationary: Whether the data have long-run statistics that the model should keep. None decides from the data. A
            family of transients has none, so forecasts alone choose its model.
        spectral: Whether to fit a `SpectralLayer` on the `lattice`, in place of a stencil. Without a `known_drift`, the
            advection is tried too.

    Returns:
        The fitted layer or `MemoryModel`, on the device of the data.

    Raises:
        DataError: If the data are not valid, do not vary, or are too short to hold a part out.
        SPOpInfError: If an option is not valid, or does not combine with another.

    Example:
        >>> import torch_spopinf as sp
        >>> x = sp.systems.lorenz84().sample(seed=0, dt=0.02, method="rk4")
        >>> model = sp.autofit(x, dt=0.02)
        >>> print(model.notes)
        autofit chose: quadratic, ...
    """
    check_flag(spectral, "spectral")
    if spectral:
        _check_spectral(lattice, noise, standardize, constraint, constant)
    if lattice is not None:
        _check_lattice(lattice, inputs=u, period=period, features=None if spectral else features)
        source = checked_source(x, lattice)
        x = as_flat_states(x, lattice, "x")
    record = as_record(
        x, dt, t, missing=missing, dim=lattice.dim if lattice else None, u=u, t0=None if period is None else t0
    )
    record.require_trajectories("autofit")
    record = with_stationarity(record, stationary)
    signals = _signals(record, bilinear, period, harmonics)
    home = record.device
    warn_of_losses(record, 2 + USUAL_REACH * (closure is not None))
    if record.count() < FEWEST:
        plain = wording("layer.fit", "fit without --auto and --closure")
        raise DataError(
            f"The record has {record.count()} transitions, too short to hold any out. Add data, or use {plain}."
        )
    require_variation(record)
    warn_of_wrapping(record)
    if lattice is not None:
        warn_of_misfits(record, lattice)
    if noise is not None:
        check_choice(noise, "noise", ("diagonal", "full"))
    if closure is not None:
        check_choice(closure, "closure", ("memory", "neural"))
        if noise == "diagonal":
            raise SPOpInfError(f"The noise of a memory has a full covariance. Leave out {option('noise', 'diagonal')}.")
        record = at_one_step(record, "A memory")
    form = {"constraint": constraint, "constant": constant, "known_drift": known_drift}
    count = 0  # of the features
    form["noise"] = noise if noise and closure is None else "diagonal"
    if lattice is not None and spectral:
        count = len(SpectralLayer(lattice, known_drift=known_drift, features=features).raw_features)
        form = {"known_drift": known_drift, "features": features}
    elif lattice is None:
        names = checked_names(features, feature_names, record.dim, home)
        library = library_of(features, names, record.dim)
        count = library.size if library else 0
        form |= {"features": features, "feature_names": names}
    with quietly(), progress("Trying models", unit="model") as bar:
        record = record.to(fastest_device(record, known_drift, features))
        if lattice is None:
            require_room_for_fit(Terms(record.dim, has_constant=False), record.device)  # the least of any candidate
        task = task_of(record, signals, closure is not None, count, lattice=lattice, spectral=spectral)
        if lattice is not None:
            form["conserve_mass"] = conserves_mass(record, lattice)
            task = task._replace(reaches=_reaches(record, lattice), chooses_noise=noise is None)
            task = task._replace(advection=lattice.channels == 1 and known_drift is None)
        form = {name: placed(value, record.device) for name, value in form.items()}
        trials = Trials(record, task, form, standardize, as_count(seed, "seed", least=0), bar.update)
        chosen = best_model(trials)
        accounts = list[str]()
        if closure == "neural":
            chosen, accounts = neural.with_network(trials, chosen)
        model = chosen.model
        caveats = list(notes.caveats(trials, chosen))
        model.notes = notes.explain(trials, chosen, accounts)
    layer_of(model).chosen_by = "search"
    if lattice is not None:
        note_source(layer_of(model), source)
    for caveat in caveats:
        model.notes += f"\nWarning: {caveat}"
        warn(caveat)
    return model.to(home)


def _check_lattice(lattice: Lattice, **unsuited: Any) -> None:
    require_lattice(lattice)
    for name in (name for name, value in unsuited.items() if value is not None):
        raise SPOpInfError(
            f"A stencil is quadratic and has no inputs or season. Leave out {option('lattice')}, or the {name}."
        )


def _check_spectral(lattice: Any, noise: Any, standardize: bool, constraint: Any, constant: bool) -> None:
    if lattice is None:
        raise SPOpInfError(f"A spectral model needs the grid of its fields. Give {option('lattice')}.")
    is_default = constraint == "energy" or (isinstance(constraint, EnergyConstraint) and constraint.weight is None)
    changed = {
        "noise": noise is not None,
        "standardize": standardize,
        "constraint": not is_default,
        "constant": not constant,
    }
    for name in (name for name, is_changed in changed.items() if is_changed):
        raise SPOpInfError(f"{option(name)} does not go with a spectral model. Leave it out.")


def _signals(record: Record, bilinear: bool, period: float | None, harmonics: int | None) -> Signals:
    """Return the signals to search among, with no harmonics if their number is to be chosen."""
    if harmonics is not None and period is None:
        raise SPOpInfError("harmonics are those of a season. Pass its period too, or leave them out.")
    signals = checked_signals(record.inputs, bilinear, period, 1 if harmonics is None else harmonics)
    return replace(signals, harmonics=0) if harmonics is None else signals


def _reaches(record: Record, lattice: Lattice) -> tuple[int, ...]:
    """Return the reaches at which a site's neighbours are distinct and a fit is affordable. A reach of 1 always is."""

    def work(reach: int) -> float:
        products = (lattice.channels * (2 * reach + 1) ** len(lattice.shape)) ** 2 / 3
        return record.count() * lattice.sites * products**2

    longest = min(LONGEST_REACH[len(lattice.shape) - 1], (min(lattice.shape) - 1) // 2)
    return 1, *(reach for reach in range(2, longest + 1) if work(reach) <= MOST_WORK)
