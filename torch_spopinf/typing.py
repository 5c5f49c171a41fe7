"""The names of the kinds of argument that the public functions take.

Every argument is checked when it is used, and an error names what is wrong with it. So at run time these names accept
any value. That also lets `LightningCLI` pass on whatever a YAML file holds. A type checker sees the unions below.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

from typing_extensions import TypeAliasType

if TYPE_CHECKING:
    from datetime import date, timedelta

    import numpy.typing as npt
    from torch import Tensor

    class _HasStates(Protocol):
        """A `Series`."""

        @property
        def states(self) -> Any: ...

    class _HasStep(Protocol):
        """`Transitions`, or the record of a data module."""

        @property
        def dt(self) -> Any: ...

    ArrayLike: TypeAlias = Tensor | npt.ArrayLike | _HasStates
    Trajectories: TypeAlias = ArrayLike | _HasStep | Sequence[ArrayLike]
    TimeStep: TypeAlias = float | timedelta | ArrayLike
    Times: TypeAlias = ArrayLike | date | Sequence[date] | Sequence[ArrayLike]
    StateFunction: TypeAlias = Callable[..., Any]
else:
    #: A tensor, a NumPy array, nested lists of numbers, a data frame, a ``DataArray`` or a `Series`.
    ArrayLike = TypeAliasType("ArrayLike", Any)
    #: One trajectory ``(time, r)``, an ensemble ``(time, batch, r)``, a list of those, or `Transitions`.
    Trajectories = TypeAliasType("Trajectories", Any)
    #: The time between two snapshots. For a list of trajectories, it may be one step for each.
    TimeStep = TypeAliasType("TimeStep", Any)
    #: One time or several, as numbers or as dates.
    Times = TypeAliasType("Times", Any)
    #: A function or a module that takes rows of states ``(n, r)``.
    StateFunction = TypeAliasType("StateFunction", Any)
