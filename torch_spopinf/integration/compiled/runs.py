"""The compiled run of each form. All give a `path` and `left`, and those with an adjoint a `differentiable_path`."""

from typing import Any

from torch_spopinf.integration.compiled.memory_runs import MemoryRun
from torch_spopinf.integration.compiled.sde_runs import SDERun
from torch_spopinf.integration.compiled.stencil_runs import StencilRun
from torch_spopinf.integration.forms import MemoryForm, SDEForm, StencilForm

RUNS: dict[type, Any] = {SDEForm: SDERun, MemoryForm: MemoryRun, StencilForm: StencilRun}
