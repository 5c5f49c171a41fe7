"""Reading a time series from the files that people have."""

from torch_spopinf.data.readers.reading import read_series
from torch_spopinf.data.readers.series import Series

__all__ = ["Series", "read_series"]
