"""What a fit is asked to do."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

from torch import Tensor

from torch_spopinf._tensors import as_count, as_positive, as_tensor, check_choice, check_flag
from torch_spopinf.errors import SPOpInfError, option, wording
from torch_spopinf.structure.constraints import Constraint
from torch_spopinf.structure.kinds import Kind
from torch_spopinf.structure.signals import NO_SIGNALS, Signals
from torch_spopinf.structure.stencil import Stencil
from torch_spopinf.structure.terms import Terms

SCHEMES = ("euler", "midpoint", "flow", "integral")


class Shrinkage(NamedTuple):
    """The shrinkage of a kind of signal: of its products with the states, and of its forcing."""

    products: float = 0.0
    forcing: float = 0.0


@dataclass(frozen=True)
class ModelClass:
    """The models among which a fit chooses."""

    constraint: Constraint
    support: Tensor  # (r, p), boolean; without its last column, the constant is not inferred
    correlated: bool = False  # whether the noise has a full covariance
    known_vector: Tensor | None = None
    known_function: Callable[..., Tensor] | None = None  # of the states and, if there are any, the signals
    signals: Signals = NO_SIGNALS
    library: Kind | None = None
    stencil: Stencil | None = None  # on a lattice. The support and the constraint are then those of one site.
    neighbour_noise: bool = False  # whether its noise is correlated between the sites

    @cached_property
    def terms(self) -> Terms:
        return self.stencil or Terms.of(self.support, self.signals, self.library)


@dataclass(frozen=True)
class Options:
    """The keywords of `SPOpInfLayer.fit`, which describes them."""

    scheme: str = "euler"
    ridge: Any = None
    shrinkage: float = 0.0
    tol: float = 1e-8
    max_iter: int = 100
    solver: str = "auto"
    bounded: bool = False
    sparse: bool = False
    observation_noise: Any = False
    input_shrinkage: Any = 0.0
    seasonal_shrinkage: Any = 0.0
    input_range: Any = None

    def __post_init__(self) -> None:
        check_choice(self.scheme, "scheme", SCHEMES)
        check_choice(self.solver, "solver", ("auto", "direct", "cg"))
        if "bool" in str(getattr(self.observation_noise, "dtype", "")):  # NumPy's True is a flag, not the level 1
            if as_tensor(self.observation_noise, "observation_noise").numel() != 1:
                raise SPOpInfError(
                    f"{option('observation_noise')} is a mask. Pass True, or levels with 0 for the exact states."
                )
            object.__setattr__(self, "observation_noise", bool(self.observation_noise))
        if isinstance(self.observation_noise, str):
            raise SPOpInfError(
                f"{option('observation_noise')} must be True, to estimate it, or its standard deviation."
            )
        check_flag(self.bounded, "bounded")
        check_flag(self.sparse, "sparse")
        as_positive(self.tol, "tol")
        as_count(self.max_iter, "max_iter")
        if self.shrinkage != 0:
            as_positive(self.shrinkage, "shrinkage")
        for name in ("input_shrinkage", "seasonal_shrinkage"):
            object.__setattr__(self, name, _as_shrinkage(getattr(self, name), name))
        if self.shrinks and self.ridge is not None:
            raise SPOpInfError(
                f"{option('ridge')} and {option('shrinkage')} both set the penalty on the coefficients. Pass one of "
                "them."
            )
        if self.input_range is not None and not self.bounded:
            raise SPOpInfError(
                f"input_range says over which inputs a bound holds. Pass {option('bounded', True)}, or leave it out."
            )
        if self.scheme in ("flow", "integral") and self.noisy_observations:
            raise SPOpInfError(
                f"{option('scheme', self.scheme)} does not combine with {option('observation_noise')}, which needs "
                f"single, short steps. Use {option('scheme', 'midpoint')} with it, or leave it out."
            )

    @property
    def shrinks(self) -> bool:
        return bool(self.shrinkage) or any(self.input_shrinkage) or any(self.seasonal_shrinkage)

    def require_terms(self, signals: Signals) -> None:
        """Raise if an option is for signals that the model lacks."""
        if not signals.inputs and (any(self.input_shrinkage) or self.input_range is not None):
            raise SPOpInfError(
                wording(
                    "input_shrinkage and input_range need a layer with inputs. Leave them out.",
                    "--input-shrinkage needs --inputs. Leave it out.",
                )
            )
        if not signals.harmonics and any(self.seasonal_shrinkage):
            raise SPOpInfError(
                f"{option('seasonal_shrinkage')} needs {wording('a layer with a period', '--period')}. Leave it out."
            )

    @property
    def noisy_observations(self) -> bool:
        return self.observation_noise is not False and self.observation_noise is not None


def _as_shrinkage(value: Any, name: str) -> Shrinkage:
    parts = value if isinstance(value, list | tuple) else (value, value)
    if len(parts) != 2:
        raise SPOpInfError(f"{name} is {value!r}. Give one number, or two: for the products and for the forcing.")
    return Shrinkage(*(0.0 if isinstance(part, Real) and part == 0 else as_positive(part, name) for part in parts))
