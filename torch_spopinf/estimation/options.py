"""What a fit is asked to do."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from torch_spopinf._tensors import as_count, as_positive, as_tensor, check_choice, check_flag
from torch_spopinf.errors import SPOpInfError
from torch_spopinf.structure.constraints import Constraint
from torch_spopinf.structure.terms import Terms

SCHEMES = ("euler", "midpoint", "flow")


@dataclass(frozen=True)
class ModelClass:
    """The models among which a fit chooses."""

    constraint: Constraint
    support: Tensor  # (r, p), boolean; without its last column, the constant is not inferred
    correlated: bool = False  # whether the noise has a full covariance
    known_vector: Tensor | None = None
    known_function: Callable[[Tensor], Tensor] | None = None

    @cached_property
    def terms(self) -> Terms:
        return Terms.of(self.support)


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

    def __post_init__(self) -> None:
        check_choice(self.scheme, "scheme", SCHEMES)
        check_choice(self.solver, "solver", ("auto", "direct", "cg"))
        if "bool" in str(getattr(self.observation_noise, "dtype", "")):  # NumPy's True is a flag, not the level 1
            if as_tensor(self.observation_noise, "observation_noise").numel() != 1:
                raise SPOpInfError("observation_noise is a mask. Pass True, or levels with 0 for the exact states.")
            object.__setattr__(self, "observation_noise", bool(self.observation_noise))
        if isinstance(self.observation_noise, str):
            raise SPOpInfError("observation_noise must be True, to estimate it, or its standard deviation.")
        check_flag(self.bounded, "bounded")
        check_flag(self.sparse, "sparse")
        as_positive(self.tol, "tol")
        as_count(self.max_iter, "max_iter")
        if self.shrinkage != 0:
            as_positive(self.shrinkage, "shrinkage")
            if self.ridge is not None:
                raise SPOpInfError("ridge and shrinkage both set the penalty on the coefficients. Pass one of them.")
        if self.scheme == "flow" and self.noisy_observations:
            raise SPOpInfError(
                'scheme="flow" does not combine with observation_noise, which needs finely sampled data. '
                'Use scheme="midpoint" with it, or leave it out.'
            )

    @property
    def noisy_observations(self) -> bool:
        return self.observation_noise is not False and self.observation_noise is not None
