"""Plots. Each draws one record on a Matplotlib axis and returns the axis, so calling it again overlays another.

`name` and `label` are shown as plain text. Further keywords go to Matplotlib.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor, nn

from torch_spopinf._tensors import as_count, as_positive, as_tensor
from torch_spopinf.analysis._records import as_ensembles
from torch_spopinf.analysis.spectra import spectrum
from torch_spopinf.analysis.statistics import autocorrelation, density, joint_density
from torch_spopinf.errors import DataError, SPOpInfError
from torch_spopinf.nn.models.spectral import SpectralLayer
from torch_spopinf.structure.fourier import fourier_of
from torch_spopinf.typing import ArrayLike, Trajectories

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_series(
    ax: "Axes",
    x: Trajectories,
    dt: float = 1.0,
    component: int = 0,
    *,
    start: float = 0.0,
    name: str | None = None,
    **style: Any,
) -> "Axes":
    """Draw one state against time. All trajectories get one colour, and gaps stay open.

    Args:
        ax: The Matplotlib axes to draw on.
        x: One trajectory ``(time, r)``, an ensemble ``(time, batch, r)``, or a list of trajectories.
        dt: The time between two snapshots.
        component: The number of the state, counted from 0.
        start: The time of the first row.
        name: The name of the state, for the label of an axis. Default: its number.
        **style: Further keywords for Matplotlib, such as ``label`` and ``color``.

    Returns:
        The axes.
    """
    dt = as_positive(dt, "dt")
    paths = [_numpy(path) for ensemble in as_ensembles(x, components=[component]) for path in ensemble[..., 0].T]
    # One line broken by NaN has one colour and one legend entry.
    times = np.concatenate([[*(start + dt * np.arange(len(path))), np.nan] for path in paths])
    values = np.concatenate([np.append(path, np.nan) for path in paths])
    return _draw(ax, times[:-1], values[:-1], "time", _name(name, component), {"linewidth": 0.8, **style})


def plot_density(
    ax: "Axes",
    x: Trajectories,
    component: int = 0,
    *,
    bins: int = 60,
    limits: ArrayLike | None = None,
    name: str | None = None,
    **style: Any,
) -> "Axes":
    """Draw the probability density of one state.

    Args:
        ax: The Matplotlib axes to draw on.
        x: One trajectory ``(time, r)``, an ensemble ``(time, batch, r)``, or a list of trajectories. All are pooled,
            and values that are not finite count as missing.
        component: The number of the state, counted from 0.
        bins: The number of bins.
        limits: The range ``(low, high)``. Default: the range of the data.
        name: The name of the state, for the label of an axis. Default: its number.
        **style: Further keywords for Matplotlib, such as ``label`` and ``color``.

    Returns:
        The axes.
    """
    centers, values = density(as_ensembles(x, components=[component]), bins, limits)
    return _draw(ax, _numpy(centers), _numpy(values), _name(name, component), "density", style)


def plot_autocorrelation(
    ax: "Axes",
    x: Trajectories,
    dt: float = 1.0,
    component: int = 0,
    *,
    lags: int | None = None,
    name: str | None = None,
    **style: Any,
) -> "Axes":
    """Draw the autocorrelation of one state.

    Args:
        ax: The Matplotlib axes to draw on.
        x: One trajectory ``(time, r)``, an ensemble ``(time, batch, r)``, or a list of trajectories. All are pooled,
            and values that are not finite count as missing.
        dt: The time between two snapshots.
        component: The number of the state, counted from 0.
        lags: The longest lag, in steps. Default: half of the longest trajectory.
        name: The name of the state, for the label of an axis. Default: its number.
        **style: Further keywords for Matplotlib, such as ``label`` and ``color``.

    Returns:
        The axes.
    """
    curve = _numpy(autocorrelation(as_ensembles(x, components=[component]), lags))
    times = as_positive(dt, "dt") * np.arange(len(curve))
    return _draw(ax, times, curve, "lag", f"autocorrelation of {_name(name, component)}", style)


def plot_spectrum(
    ax: "Axes",
    x: Trajectories,
    dt: float = 1.0,
    component: int = 0,
    *,
    length: int | None = None,
    name: str | None = None,
    **style: Any,
) -> "Axes":
    """Draw the `spectrum` of one state on logarithmic axes. The two end bins, which are half as wide, are left out.

    Args:
        ax: The Matplotlib axes to draw on.
        x: One trajectory ``(time, r)``, an ensemble ``(time, batch, r)``, or a list of trajectories. All are pooled,
            and values that are not finite count as missing.
        dt: The time between two snapshots.
        component: The number of the state, counted from 0.
        length: The number of snapshots in each segment. Default: chosen from the length of the data.
        name: The name of the state, for the label of an axis. Default: its number.
        **style: Further keywords for Matplotlib, such as ``label`` and ``color``.

    Returns:
        The axes.
    """
    frequencies, power = (_numpy(part[1:-1]) for part in spectrum(as_ensembles(x, components=[component]), dt, length))
    _draw(ax, frequencies, np.where(power > 0, power, np.nan), "frequency", f"power of {_name(name, component)}", style)
    if (power > 0).any():
        ax.set(xscale="log", yscale="log")
    return ax


def plot_joint_density(
    ax: "Axes",
    x: Trajectories,
    components: tuple[int, int] = (0, 1),
    *,
    bins: int = 60,
    limits: ArrayLike | None = None,
    names: tuple[str, str] | None = None,
    **style: Any,
) -> "Axes":
    """Draw the joint density of two states as an image.

    Args:
        ax: The Matplotlib axes to draw on.
        x: One trajectory ``(time, r)``, an ensemble ``(time, batch, r)``, or a list of trajectories. All are pooled,
            and values that are not finite count as missing.
        components: The numbers of the two states.
        bins: The number of bins along each axis.
        limits: The range ``(low, high)``, or one such pair for each state. Default: the range of the data.
        names: The names of the two states, for the labels of the axes.
        **style: Further keywords for Matplotlib, such as ``label`` and ``color``.

    Returns:
        The axes. For a colour bar, the image is ``ax.images[-1]``.
    """
    centers, values = map(_numpy, joint_density(x, components, as_count(bins, "bins", least=2), limits))
    if not np.isfinite(values).all():
        raise DataError(f"No state in x has both components {tuple(components)}, so there is no density to draw.")
    half = (centers[1] - centers[0]) / 2
    extent = tuple(np.stack([centers[0] - half, centers[-1] + half], axis=1).ravel())
    _checked(ax).imshow(values.T, **{"origin": "lower", "extent": extent, "aspect": "auto", "cmap": "Blues", **style})
    first, second = names or (None, None)
    return _label(ax, _name(first, components[0]), _name(second, components[1]))


def plot_field(ax: "Axes", field: ArrayLike, *, limit: float | None = None, **style: Any) -> "Axes":
    """Draw a field as an image, with a colour scale that is centred on zero.

    Args:
        ax: The Matplotlib axes to draw on.
        field: The values ``(horizontal, vertical)``. So a history ``(time, x)`` becomes a space–time plot.
        limit: The value at the end of the colour scale. Default: the largest absolute value.
        **style: Further keywords for ``imshow``. ``extent=(left, right, bottom, top)`` sets the coordinates.

    Returns:
        The axes.
    """
    values = _numpy(as_tensor(field, "field"))
    if values.ndim != 2 or values.size == 0:
        raise DataError(f"field has shape {values.shape}. Pass one two-dimensional field.")
    largest = np.abs(values[np.isfinite(values)]).max(initial=0) or 1.0
    limit = largest if limit is None else as_positive(limit, "limit")
    _checked(ax).imshow(
        values.T, **{"origin": "lower", "aspect": "auto", "cmap": "RdBu_r", "vmin": -limit, "vmax": limit, **style}
    )
    return ax


def plot_eddy_viscosity(ax: "Axes", model: nn.Module, length: float = 2 * np.pi, channel: int = 0) -> "Axes":
    """Draw a spectral layer's eddy viscosity ``-Re L(k) / k²``, and on a second axis its backscatter ``σ(k)²``.

    Each point is a mean over the modes with the same ``|k|``.

    Args:
        ax: The Matplotlib axes to draw on.
        model: A `SpectralLayer`, or a hybrid or a memory that holds one.
        length: The length of the domain along its last axis, which sets the units.
        channel: The number of the channel.

    Returns:
        The axes.
    """
    layer = getattr(model, "layer", model)
    if not isinstance(layer, SpectralLayer):
        raise SPOpInfError(f"model is a {type(model).__name__}. Pass a SpectralLayer, or a model that holds one.")
    if as_count(channel, "channel", least=0) >= layer.channels:
        raise SPOpInfError(f"channel is {channel}, but the model has {layer.channels}. Count from 0.")
    spacing = as_positive(length, "length") / layer.lattice.shape[-1]
    # The shortest wave along an axis has no sine. Spectral data leave it empty, so its coefficients mean nothing.
    is_resolved = fourier_of(layer.lattice, layer.wavenumbers).resolved > 0
    sizes, groups = np.unique(_numpy(layer.wavenumbers[is_resolved]).round(6) / spacing, return_inverse=True)

    def by_size(values: Tensor) -> np.ndarray:
        return (np.bincount(groups, _numpy(values[is_resolved])) / np.bincount(groups))[1:]

    viscosity = -by_size(layer.linear[channel, channel].real) / sizes[1:] ** 2
    _draw(ax, sizes[1:], viscosity, "wavenumber", "eddy viscosity", {"color": "C0", "marker": "."})
    second: Any = ax.twinx()
    backscatter = by_size(layer.noise_spectrum[channel].square())
    _draw(second, sizes[1:], backscatter, "wavenumber", "backscatter", {"color": "C1", "linestyle": "--"})
    ax.yaxis.label.set_color("C0")
    second.yaxis.label.set_color("C1")
    return ax


def _draw(ax: "Axes", x: np.ndarray, y: np.ndarray, xlabel: str, ylabel: str, style: dict[str, Any]) -> "Axes":
    if style.get("label") is not None:
        style = {**style, "label": plain_text(style["label"])}
    _checked(ax).plot(x, y, **style)
    return _label(ax, xlabel, ylabel)


def _checked(ax: "Axes") -> "Axes":
    if not hasattr(ax, "imshow"):
        raise SPOpInfError(f"ax is of type {type(ax).__name__}. Pass one Matplotlib axis, not a figure or an array.")
    return ax


def _label(ax: "Axes", xlabel: str, ylabel: str) -> "Axes":
    ax.set_xlabel(plain_text(xlabel))
    ax.set_ylabel(plain_text(ylabel))
    return ax


def plain_text(text: Any) -> str:
    """Escape dollar signs: Matplotlib would read a column called "$ in, $ out" as a formula, and may fail on it."""
    return str(text).replace("$", r"\$")


def _name(name: str | None, component: int) -> str:
    return f"a{component}" if name is None else name


def _numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().double().cpu().numpy()
