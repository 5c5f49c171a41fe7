"""Proper orthogonal decomposition: from field snapshots to a few coefficients, and back."""

import numbers
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from torch_spopinf._checksum import checksum, verify_checksum
from torch_spopinf._devices import HOST, running_sum
from torch_spopinf._files import PathLike, atomic_write
from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_count, as_finite, as_tensor, check_choice
from torch_spopinf.data._snapshots import SnapshotMatrix, all_snapshots, in_chunks, weighted
from torch_spopinf.data.alignment import aligned
from torch_spopinf.data.grid import Grid
from torch_spopinf.data.labels import is_series
from torch_spopinf.data.xarrays import grid_of, is_data_array, time_first
from torch_spopinf.errors import DataError, ModelFileError, SPOpInfError, warn, wording
from torch_spopinf.typing import ArrayLike, Trajectories

_FILE_HEADER = {"format": "torch_spopinf.POD", "version": "1"}
_EXACT_OPERATIONS = 5e9  # a few seconds of SVD
_ROUNDED_ZERO = 1e-6  # of the largest weight: cos(90°) in float32 is -4e-8
_NAMED_POINTS = 3  # in a warning
_TENSORS = ("modes", "mean", "dual_modes", "singular_values", "total_energy")
_OPTIONAL = ("residual_variance", "residual_samples")  # which earlier releases did not store
RESIDUAL_SAMPLES = 32  # which give the spread at a point to about 12%


@dataclass(frozen=True, eq=False, repr=False)
class POD:
    """A basis from proper orthogonal decomposition, which reduces fields to a few coefficients. Make one by `POD.fit`.

    A field is approximated by ``mean + Σ a[i] modes[i]``. The modes are orthonormal, so the squared norm of the
    coefficients is the energy of the field's departure from the mean.

    Attributes:
        modes: The modes, ``(rank, *field_shape)``, in the units of the data.
        mean: The mean field. It is zero without centring, and NaN at points that no snapshot has.
        dual_modes: The modes times the weights of the inner product.
        singular_values: The kept singular values, ``(rank,)``, in descending order.
        total_energy: The sum of all squared singular values, kept or not.
        grid: The dimensions and coordinates of the fields, or None if their source gave none.
        residual_variance: The mean square of what the modes leave out at each point, if it is known.
        residual_samples: 32 Gaussian random fields with the covariance of what the modes leave out.

    Example:
        >>> import numpy as np
        >>> import torch_spopinf as sp
        >>> time, place = np.meshgrid(np.linspace(0, 10, 200), np.linspace(0, 6, 50), indexing="ij")
        >>> wave = np.sin(place - time)
        >>> basis = sp.POD.fit(wave, rank=0.999)
        >>> basis.rank
        2
        >>> np.allclose(basis.decode(basis.encode(wave)), wave)
        True
    """

    modes: Tensor
    mean: Tensor
    dual_modes: Tensor
    singular_values: Tensor
    total_energy: Tensor
    grid: Grid | None = None
    residual_variance: Tensor | None = None
    residual_samples: Tensor | None = None

    @classmethod
    def fit(
        cls,
        snapshots: Trajectories,
        rank: int | float,
        weights: ArrayLike | None = None,
        center: bool = True,
        *,
        variables: int | Sequence[int] | None = None,
        method: str = "auto",
        missing: str = "raise",
        seed: int = 0,
        grid: Grid | None = None,
        trajectories: bool | None = None,
    ) -> Self:
        """Find the leading modes of some snapshots.

        The snapshots are read in chunks, so a memory-mapped array may be larger than memory. A point that is missing in
        every snapshot, such as land in an ocean field, is left out and decodes to NaN.

        Args:
            snapshots: Fields ``(time, *field_shape)``, or a list of such runs.
            rank: The number of modes. A fraction between 0 and 1 takes the fewest modes that hold that share of the
                energy.
            weights: The inner product. Give weights that broadcast to a field, one weight for each point of the
                flattened field, or a dense or sparse mass matrix ``(points, points)``. ``"area"`` weighs a
                latitude-longitude grid by the areas of its cells. Default: equal weights.
            center: Whether to subtract the time mean first.
            variables: The number of equal variables that are stacked in a field, or the number of points in each. Each
                variable is then divided by its own root mean square, so that its unit does not matter.
            method: ``"exact"``, ``"randomized"``, or ``"auto"`` for the exact method wherever that is cheap.
            missing: ``"raise"`` refuses a snapshot that lacks a point which others have. ``"skip"`` leaves it out.
                ``"mask"`` does so too, unless that would cost over a tenth of the snapshots. It then leaves out the
                points that are often missing.
            seed: The seed of the randomized method, and of the `residual_samples`.
            grid: The grid of the fields, to keep with the basis. A ``DataArray`` or a `Series` brings its own.
            trajectories: True if `snapshots` is a list of runs, and False if it is a list of single fields. Default:
                runs if their lengths differ. Arrays of one shape could be either, so they count as fields, with a
                warning.

        Returns:
            The basis, in float64 and on the device of the data.

        Raises:
            DataError: If the snapshots or the weights are not valid.
            SPOpInfError: If `rank` exceeds the number of snapshots or of points, or if an option is not valid.
        """
        check_choice(method, "method", ("auto", "exact", "randomized"))
        check_choice(missing, "missing", ("raise", "skip", "mask"))
        data, snapshots, own_grid = all_snapshots(snapshots, trajectories)
        grid = grid or own_grid
        if data.ndim < 2 or data.numel() == 0:
            raise DataError(f"snapshots has shape {tuple(data.shape)}. Pass (time, ...) with one field a row.")
        shape = data.shape[1:]
        if grid is not None and grid.points != shape.numel():
            raise DataError(f"{grid} has {grid.points} points, and a snapshot {shape.numel()}. Give its own grid.")
        root_weights, metric = _inner_product(_plain_weights(weights, snapshots, grid), shape, data.device)
        matrix = SnapshotMatrix(data, center, missing)
        _warn_of_points_given_up(matrix, grid)
        rank = _checked_rank(rank, matrix)
        matrix.factor = matrix.factor * root_weights
        if variables is not None:
            matrix.factor = matrix.factor / _variable_scales(matrix, metric, variables)
        total = (squares := matrix.squares(metric)).sum()
        if not total > 0:
            raise DataError("The snapshots have no energy to decompose: they are all alike, or the weights are void.")

        values, vectors = _leading_modes(matrix, metric, rank, total, method, as_count(seed, "seed", least=0))
        if (resolved := int((values > 1e-13 * values[0]).sum())) < len(values):
            warn(
                f"The snapshots span only {resolved} directions, so the later modes are arbitrary. Lower "
                f"{wording('the rank', '--rank')}."
            )
        vectors = vectors * vectors.gather(1, vectors.abs().argmax(1, keepdim=True)).sign()
        modes = (vectors / matrix.factor).where((matrix.factor > 0) & ~matrix.masked, 0.0)
        dual_modes = (weighted(vectors, metric) * matrix.factor).where(~matrix.masked, 0.0)
        # What is left out is uncorrelated with the coefficients, so the squares add up at every point.
        left_out = (squares if metric is None else matrix.squares(None)) - values.square() @ vectors.square()
        left_out = (left_out / matrix.count / matrix.factor.square()).nan_to_num(0, 0, 0).clamp(min=0)
        samples = matrix.random_mixtures(RESIDUAL_SAMPLES, seed)
        samples = samples - (samples @ weighted(vectors, metric).T) @ vectors
        samples = (samples / matrix.factor).where((matrix.factor > 0) & ~matrix.masked, 0.0)
        modes, dual_modes, samples = (rows.reshape(-1, *shape).contiguous() for rows in (modes, dual_modes, samples))
        mean = matrix.mean.reshape(shape)
        return cls(modes, mean, dual_modes, values, total, grid, left_out.reshape(shape), samples)

    @property
    def rank(self) -> int:
        """The number of modes."""
        return len(self.modes)

    @property
    def field_shape(self) -> tuple[int, ...]:
        """The shape of one snapshot."""
        return tuple(self.mean.shape)

    @property
    def energy_fraction(self) -> float:
        """The share of the snapshots' energy that the modes hold."""
        return min(1.0, float(self.singular_values.square().sum() / self.total_energy))

    def encode(self, fields: ArrayLike) -> Tensor:
        """Project fields onto the modes. This is differentiable.

        Args:
            fields: ``(..., *field_shape)``. A ``DataArray`` or a `Series` is matched to the basis's `grid` by its
                coordinates.

        Returns:
            The coefficients ``(..., rank)``, in float64. They are NaN for an incomplete field.

        Raises:
            DataError: If the fields have another shape than those of the basis.
        """
        fields = self._checked(fields)
        mean, dual = self.mean.flatten().to(fields.device), self.dual_modes.flatten(1).to(fields.device)
        masked = mean.isnan()
        chunks = in_chunks(fields.reshape(-1, *self.field_shape))
        coefficients = torch.cat([(block - mean).masked_fill_(masked, 0.0) @ dual.T for block in chunks])
        return coefficients.reshape(*fields.shape[: -self.mean.ndim], self.rank)

    def in_own_order(self, fields: ArrayLike) -> Any:
        """Match labelled fields to the basis's grid.

        Args:
            fields: A ``DataArray`` or a `Series`. Anything else is returned as it is.

        Returns:
            The fields with their time first, and with their points in the order of the basis.
        """
        if isinstance(fields, list | tuple) and fields and all(map(is_data_array, fields)):
            return [as_tensor(self.in_own_order(field), "fields") for field in fields]
        if is_series(fields):
            series: Any = fields
            values, grid, leading = series.states, series.grid, 1 + series.has_members
        else:
            values = fields = time_first(fields)
            dimensions = self.grid.quantities[0].dimensions if self.grid else []
            if is_data_array(fields) and set(dimensions) <= set(fields.dims):
                values = fields.transpose(..., *dimensions)
            leading = np.ndim(values) - self.mean.ndim
            grid = grid_of(values, leading) if leading >= 0 else None
        if grid is None or self.grid is None:
            return values
        values = as_tensor(values, "fields")
        if values.shape[leading:].numel() != grid.points or not values.numel():
            return values
        flat = aligned(values.reshape(-1, grid.points), grid, self.grid, self.mean.flatten(), "these data")
        return flat.reshape(*values.shape[:leading], *self.field_shape)

    def decode(self, a: ArrayLike) -> Tensor:
        """Build fields from coefficients. This is differentiable.

        Args:
            a: The coefficients, ``(..., rank)``.

        Returns:
            The fields ``(..., *field_shape)``, in float64.

        Raises:
            DataError: If the last axis is not `rank` long.
        """
        a = as_tensor(a, "a")
        if a.shape[-1:] != (self.rank,):
            raise DataError(f"a has shape {tuple(a.shape)}, but its last axis must hold the {self.rank} coefficients.")
        require_memory(8.0 * a.shape[:-1].numel() * self.mean.numel(), "Decoding", "Decode fewer at once.", a.device)
        return torch.tensordot(a.double(), self.modes.to(a.device), dims=1).add_(self.mean.to(a.device))

    def sample_residuals(self, shape: Sequence[int], generator: torch.Generator | None = None) -> Tensor:
        """Draw Gaussian samples of what the basis leaves out of a field, which `decode` cannot restore.

        Args:
            shape: The leading axes of the result.
            generator: The source of the random numbers. Default: torch's global one on the CPU.

        Returns:
            Fields ``(*shape, *field_shape)``. A basis from an earlier release has no `residual_samples`, so its
            points are drawn independently.
        """
        device = HOST if generator is None else generator.device

        def normal(*size: int) -> Tensor:
            return torch.randn(*shape, *size, generator=generator, dtype=torch.float64, device=device).to(self.mean)

        if (samples := self.residual_samples) is not None:
            return torch.tensordot(normal(len(samples)), samples, dims=1) / len(samples) ** 0.5
        if self.residual_variance is not None:
            return normal(*self.field_shape) * self.residual_variance.sqrt()
        warn("This basis does not know what it leaves out, so ensembles of fields are too narrow. Fit it again.")
        return self.mean.new_zeros(*shape, *self.field_shape)

    def at_own_points(self, fields: ArrayLike) -> Tensor:
        """Flatten fields, and drop the points that the basis masks.

        Args:
            fields: ``(..., *field_shape)``.

        Returns:
            The remaining values, ``(..., points)``.
        """
        fields = self._checked(fields)
        return fields.flatten(-self.mean.ndim)[..., self.mean.flatten().isfinite().to(fields.device)]

    def flattened(self) -> "POD":
        """Flatten the basis itself.

        Returns:
            The same basis for the rows that `at_own_points` gives.
        """
        names = ("modes", "mean", "dual_modes", "residual_variance", "residual_samples")
        fields = {name: getattr(self, name) for name in names}
        rows: dict[str, Any] = {name: self.at_own_points(each) for name, each in fields.items() if each is not None}
        return replace(self, grid=None, **rows)

    def _checked(self, fields: Any) -> Tensor:
        if isinstance(fields, list | tuple) and len({getattr(run, "shape", None) for run in fields}) > 1:
            raise DataError(
                "fields holds arrays of different shapes. Take runs one at a time, in a list comprehension."
            )
        fields = as_tensor(self.in_own_order(fields), "fields")
        if fields.shape[-self.mean.ndim :] != self.field_shape:
            raise DataError(f"fields has shape {tuple(fields.shape)}, but must end in {self.field_shape}.")
        return fields

    def state_dict(self) -> dict[str, Tensor]:
        """Collect the tensors of the basis.

        Returns:
            A dictionary from which `from_state_dict` rebuilds it.
        """
        state = {name: getattr(self, name) for name in _TENSORS}
        state |= {name: getattr(self, name) for name in _OPTIONAL if getattr(self, name) is not None}
        if self.grid is not None:
            state["grid"] = torch.frombuffer(bytearray(self.grid.to_json().encode()), dtype=torch.uint8)
        return state

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Tensor]) -> Self:
        """Rebuild a basis.

        Args:
            state: The result of `state_dict`.

        Returns:
            The basis.

        Raises:
            SPOpInfError: If the tensors do not belong together.
        """
        state = dict(state)
        described = state.pop("grid", None)
        if set(state) - set(_OPTIONAL) != set(_TENSORS):
            raise ModelFileError(f"A POD basis holds {sorted(_TENSORS)}, not {sorted(state)}.")
        shape = state["modes"].shape
        if len(shape) < 2 or 0 in shape:
            raise ModelFileError(f"The POD basis is damaged: its modes have shape {tuple(shape)}. Fit it again.")
        expected = {"mean": shape[1:], "residual_variance": shape[1:], "singular_values": shape[:1], "total_energy": ()}
        if "residual_samples" in state:
            expected["residual_samples"] = (max(state["residual_samples"].shape[:1].numel(), 1), *shape[1:])
        for name, tensor in state.items():
            if tensor.shape != expected.get(name, shape) or not tensor.is_floating_point():
                raise ModelFileError(f"The POD basis is damaged: {name} does not match its modes. Fit it again.")
            if not (~tensor.double().isinf() if name == "mean" else tensor.double().isfinite()).all():
                raise ModelFileError(f"The POD basis is damaged: {name} is not finite. Fit it again.")
        tensors = {name: tensor.to(torch.float64, copy=True).contiguous() for name, tensor in state.items()}
        return cls(**tensors, grid=None if described is None else _stored_grid(described, shape[1:].numel()))

    def save(self, path: PathLike) -> None:
        """Write the basis alone to one safetensors file. A model's file already holds its basis.

        Args:
            path: The file to write.
        """
        tensors = {name: tensor.cpu() for name, tensor in self.state_dict().items()}
        with atomic_write(path) as scratch:
            save_file(tensors, scratch, _FILE_HEADER | checksum(tensors))

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a basis that `save` wrote.

        Args:
            path: The file.

        Returns:
            The basis, on the CPU.

        Raises:
            ModelFileError: If the file does not hold a basis.
        """
        try:
            with safe_open(path, "pt") as file, torch.device("cpu"):
                header, names = file.metadata() or {}, file.keys()
                if header.get("format") != _FILE_HEADER["format"]:
                    raise ModelFileError(f"{path} is not a POD basis. A model's basis is load(path).basis.")
                if header.get("version") != _FILE_HEADER["version"]:
                    raise ModelFileError(f"{path} has format version {header.get('version')}. Upgrade torch_spopinf.")
                tensors = {name: file.get_tensor(name) for name in names}
                verify_checksum(path, header, tensors)
                return cls.from_state_dict(tensors)
        except (OSError, SafetensorError) as error:
            raise ModelFileError(f"Cannot read {path}: it is absent, truncated or foreign ({error}).") from None

    def __repr__(self) -> str:
        return f"POD(rank={self.rank}, field_shape={self.field_shape}, energy_fraction={self.energy_fraction:.4g})"


def _stored_grid(described: Tensor, points: int) -> Grid:
    with suppress(ValueError, TypeError):
        grid = Grid.from_json(described.cpu().numpy().tobytes())
        if grid.points == points:
            return grid
    raise ModelFileError("The POD basis is damaged: its grid does not match its modes. Fit it again.")


def _warn_of_points_given_up(matrix: SnapshotMatrix, grid: Grid | None) -> None:
    points = matrix.given_up.nonzero()[:, 0].tolist()
    if not points:
        return
    shape = matrix.snapshots.shape[1:]
    places = [
        grid.place(point) if grid else f"index {list(map(int, np.unravel_index(point, shape)))}"
        for point in points[:_NAMED_POINTS]
    ]
    more = f" and {len(points) - len(places):,} more" if len(points) > len(places) else ""
    warn(
        f"Left out the points that are missing part of the time: {', '.join(places)}{more}. "
        f"That leaves {matrix.count:,} of {len(matrix.snapshots):,} snapshots complete. To keep such a point, fill it."
    )


def _plain_weights(weights: Any, snapshots: Any, grid: Grid | None) -> Any:
    """Return the numbers that "area" stands for, and a `DataArray` of weights laid out as one snapshot."""
    if is_data_array(weights) and is_data_array(snapshots) and set(weights.dims) <= set(snapshots.dims[1:]):
        return weights.broadcast_like(snapshots[0]).transpose(*snapshots.dims[1:])
    if not isinstance(weights, str):
        return weights
    check_choice(weights, "weights", ("area",))
    if grid is None:
        raise DataError('weights="area" needs coordinates. Pass a DataArray, or grid=series.grid of a NetCDF file.')
    return grid.area_weights()


def _checked_rank(rank: Any, matrix: SnapshotMatrix) -> int | float:
    if isinstance(rank, numbers.Real) and 0 < float(rank) < 1:
        return float(rank)
    if isinstance(rank, bool) or not hasattr(rank, "__index__") or rank < 1:
        raise SPOpInfError(f"rank is {rank!r}. Give a whole number of modes, or a fraction of the energy in (0, 1).")
    if rank > (most := min(matrix.count, matrix.points)):
        raise DataError(
            f"rank is {rank}, but {matrix.count} snapshots of {matrix.points} points have at most {most} modes. "
            f"Lower {wording('the rank', '--rank')}."
        )
    return int(rank)


def _inner_product(weights: Any, shape: torch.Size, device: torch.device) -> tuple[Tensor | float, Tensor | None]:
    """Return the square roots of pointwise weights ``(points,)`` and a mass matrix, of which one is trivial."""
    if weights is None:
        return 1.0, None
    points = shape.numel()
    if hasattr(weights, "tocoo"):  # a SciPy sparse matrix
        entries = weights.tocoo()
        places = torch.stack([torch.from_numpy(entries.row), torch.from_numpy(entries.col)])
        values = as_finite(entries.data, "weights")
        weights = torch.sparse_coo_tensor(places, values, entries.shape, device="cpu", check_invariants=True)
    sparse = isinstance(weights, Tensor) and weights.layout != torch.strided
    weights = weights.to_sparse_coo().to(device, torch.float64) if sparse else as_finite(weights, "weights", device)
    if weights.shape == (points, points):
        if not (weights - weights.t()).square().sum() <= 1e-12 * weights.square().sum():
            raise DataError("The matrix of weights is not symmetric. Pass a mass matrix, or one weight a point.")
        return 1.0, weights
    fits = weights.ndim <= len(shape) and all(
        a in (1, b) for a, b in zip(weights.shape[::-1], shape[::-1], strict=False)
    )
    if sparse or not (fits or weights.shape == (points,)):
        raise DataError(
            f"weights has shape {tuple(weights.shape)}. Give one weight a point, shape {tuple(shape)}, "
            f"or a mass matrix, shape {(points, points)}."
        )
    if (weights < -_ROUNDED_ZERO * weights.max()).any():
        raise DataError(f"weights holds {float(weights.min()):.3g}. No weight may be negative.")
    return (weights.expand(shape) if fits else weights).flatten().clamp(min=0).sqrt(), None


def _variable_scales(matrix: SnapshotMatrix, metric: Tensor | None, variables: int | Sequence[int]) -> Tensor:
    """Return, for each point, the root mean square of its variable's norm, shape ``(points,)``."""
    if isinstance(variables, Sequence):
        sizes = [as_count(size, "Each size in variables") for size in variables]
    else:
        sizes = [matrix.points // as_count(variables, "variables")] * min(variables, matrix.points)
    if sum(sizes) != matrix.points:
        raise DataError(f"variables is {variables}, which does not divide the {matrix.points} points of a field.")
    scales = torch.cat(
        [(part.sum() / matrix.count).sqrt().expand(len(part)) for part in matrix.squares(metric).split(sizes)]
    )
    return scales.where(scales > 0, 1.0)


def _leading_modes(
    matrix: SnapshotMatrix, metric: Tensor | None, rank: int | float, total: Tensor, method: str, seed: int
) -> tuple[Tensor, Tensor]:
    """Return the singular values and modes that `rank` asks for, widening the sketch until it holds them."""
    most = min(matrix.count, matrix.points)
    cheap = matrix.count * matrix.points * most <= _EXACT_OPERATIONS
    wanted = rank if isinstance(rank, int) else 32
    while True:
        sketch = min(most, wanted + max(wanted, 20))
        exact = method == "exact" or (method == "auto" and (cheap or 4 * sketch >= most))
        values, vectors = matrix.decompose(metric, None if exact else sketch, seed)
        count = rank if isinstance(rank, int) else 1 + int((running_sum(values.square()) < rank * total).sum())
        if count <= wanted or exact or sketch == most:
            return values[:count].clone(), vectors[:count]
        wanted *= 2
