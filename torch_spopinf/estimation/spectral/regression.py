"""Least squares whose coefficients belong to one wavenumber, to a band of them, or to all.

Each channel and wavenumber has a matrix of the products of its columns. Those are, in this order:

- the real and the imaginary part of its own linear term and forcing;
- the linear term again, and the features, with real coefficients that its band shares;
- the advection, with one coefficient for all;
- the response.

The three levels are eliminated one after another, so the work grows in proportion to the wavenumbers.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf.structure.fourier import Fourier

RIDGE = 1e-10  # of a column's sum of squares, which settles coefficients that the data leave open
FAINTEST = 1e-12  # a residual variance below this share of the mean is rounding, and earns no more weight
FEATURE_FLOOR = 1e-4  # of a feature's mean size over the modes
CLEARLY = 6.0  # nats on held-out data, which a wavenumber must gain to get coefficients of its own


class Columns(NamedTuple):
    """The number of columns at each level."""

    own: int
    shared: int
    common: int

    @classmethod
    def of(cls, channels: int, features: int, has_advection: bool) -> "Columns":
        return cls(2 * channels + 2, channels + features, int(has_advection))


class Solution(NamedTuple):
    """The coefficients ``(channels, modes, columns)`` of every mode, with the shared ones repeated."""

    coefficients: Tensor
    is_own: Tensor  # (channels, modes): whether a mode has a linear term and a forcing of its own


def solve(products: Tensor, columns: Columns, fourier: Fourier, weights: Tensor, is_own: Tensor) -> Solution:
    """Return the weighted least-squares fit to `products` ``(channels, modes, n, n)``, with `weights` for the modes."""
    bands = fourier.bands.flatten()
    sizes = weights[..., None] * _ridge_scales(products, columns)
    products = weights[..., None, None] * products
    on_own, rest = _eliminated(products, sizes, columns.own, is_own)
    by_band = rest.new_zeros(len(rest), len(fourier.band_sizes), *rest.shape[2:]).index_add(1, bands, rest)
    sizes = sizes.new_zeros(*by_band.shape[:2], sizes.shape[-1]).index_add(1, bands, sizes)[..., columns.own :]
    on_shared, rest = _eliminated(by_band, sizes, columns.shared)
    on_common, _ = _eliminated(rest.sum((0, 1)), sizes.sum((0, 1))[columns.shared :], columns.common)

    # The response has the coefficient -1, so that each level's coefficients are minus its slopes times the later ones.
    coefficients = torch.cat([on_common[:, 0], products.new_tensor([-1.0])]).expand(*by_band.shape[:2], -1)
    coefficients = torch.cat([-(on_shared @ coefficients[..., None])[..., 0], coefficients], dim=-1)[:, bands]
    coefficients = torch.cat([-(on_own @ coefficients[..., None])[..., 0], coefficients], dim=-1)
    return Solution(coefficients[..., :-1], is_own)


def solve_sharing_where_possible(
    folds: Tensor, counts: Tensor, columns: Columns, fourier: Fourier, weights: Tensor
) -> Solution:
    """Give a mode coefficients of its own only where they clearly predict held-out folds better than its band's."""
    whole, everywhere = folds.sum(0), torch.ones_like(weights, dtype=torch.bool)

    def held_out_squares(is_own: Tensor) -> Tensor:
        fits = (solve(whole - fold, columns, fourier, weights, is_own) for fold in folds)
        return torch.stack([squared_errors(fold, fit) for fold, fit in zip(folds, fits, strict=True)]).sum(0)

    ratio = floored(held_out_squares(~everywhere)) / floored(held_out_squares(everywhere))
    return solve(whole, columns, fourier, weights, counts.sum() * ratio.log() > CLEARLY)


def squared_errors(products: Tensor, solution: Solution) -> Tensor:
    """Return each mode's sum of squared residuals, ``(channels, modes)``."""
    coefficients = torch.nn.functional.pad(solution.coefficients, (0, 1), value=-1.0)
    return (coefficients[..., None, :] @ products @ coefficients[..., None])[..., 0, 0].clamp(min=0)


def floored(variances: Tensor) -> Tensor:
    least = FAINTEST * variances.mean(-1, keepdim=True)
    return variances.maximum(least).clamp(min=torch.finfo(variances.dtype).tiny ** 0.5)


def _ridge_scales(products: Tensor, columns: Columns) -> Tensor:
    """Return the size of each column in each mode, to which the ridge is relative.

    A feature may be mere rounding in some bands. A floor under its size keeps it from a huge coefficient there.
    """
    sizes = floored(products.diagonal(dim1=-2, dim2=-1).mT).mT
    features = slice(columns.own + len(products), columns.own + columns.shared)
    floors = FEATURE_FLOOR * sizes[..., features].mean(1, keepdim=True)
    sizes[..., features] = sizes[..., features].maximum(floors)
    return sizes


def _eliminated(products: Tensor, sizes: Tensor, count: int, used: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Regress the later columns on the first `count`. Return the slopes, and the products of what those leave.

    The `sizes` are the columns' sums of squares before any elimination. Where `used` is false, the slopes are zero.
    """
    scale = sizes[..., :count].clamp(min=torch.finfo(sizes.dtype).tiny).rsqrt()
    own = products[..., :count, :count] * scale[..., None] * scale[..., None, :]
    own = own + RIDGE * torch.eye(count, dtype=own.dtype, device=own.device)
    cross = products[..., :count, count:]
    slopes = scale[..., None] * torch.linalg.solve(own, scale[..., None] * cross)
    slopes = slopes if used is None else slopes * used[..., None, None]
    return slopes, products[..., count:, count:] - cross.mT @ slopes
