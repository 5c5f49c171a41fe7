"""Models from and to other packages, which load only when they are used."""

from torch_spopinf.interop.opinf import from_opinf, to_opinf
from torch_spopinf.interop.pysindy import from_pysindy

__all__ = ["from_opinf", "from_pysindy", "to_opinf"]
