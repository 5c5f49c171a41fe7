"""The compiled run of each form.

Each has its model `laid_out` for the kernel, a `path` of that and the state `left`. Those with an adjoint also have a
`differentiable_path`.
"""

from typing import Any

from torch_spopinf.integration.compiled.memory_runs import MemoryRun
from torch_spopinf.integration.compiled.sde_runs import SDERun
from torch_spopinf.integration.compiled.stencil_runs import StencilRun
from torch_spopinf.integration.forms import MemoryForm, SDEForm, StencilForm

RUNS: dict[type, Any] = {SDEForm: SDERun, MemoryForm: MemoryRun, StencilForm: StencilRun}
