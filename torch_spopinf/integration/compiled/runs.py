"""The compiled run of each form. All take the same arguments, and give a `path`, a `differentiable_path` and `left`."""

from typing import Any

from torch_spopinf.integration.compiled.memory_runs import MemoryRun
from torch_spopinf.integration.compiled.sde_runs import SDERun
from torch_spopinf.integration.forms import MemoryForm, SDEForm

RUNS: dict[type, Any] = {SDEForm: SDERun, MemoryForm: MemoryRun}
