"""Taking steps through `torch.compile`, and going on without it where torch cannot compile them."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch

from torch_spopinf.errors import warn_once

# The errors that are no fault of the model's: too many variants, or no working compiler. They go by name, since each
# release of torch has only some of them.
OBSTACLES = {
    "FailOnRecompileLimitHit",
    "RecompileLimitExceeded",
    "BackendCompilerFailed",
    "TritonMissing",
    "GPUTooOldForTriton",
}


class Fused:
    """A function without side effects under `torch.compile`. After an obstacle it runs as it is, for good."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.compiled: Callable[..., Any] | None = torch.compile(function, fullgraph=True)

    def __call__(self, *arguments: Any) -> Any:
        if self.compiled is not None:
            # Each model, method and ensemble is a variant of this one function, and torch would allow it only eight.
            config = torch._dynamo.config
            try:
                with config.patch(cache_size_limit=config.accumulated_cache_size_limit):
                    return self.compiled(*arguments)
            except Exception as error:
                if OBSTACLES.isdisjoint(kind.__name__ for kind in type(error).__mro__):
                    raise
                self.compiled = None
                cause = str(error).strip().partition("\n")[0]
                warn_once(
                    "torch.compile",
                    f"torch.compile failed ({type(error).__name__}: {cause}), so this process takes the plain torch "
                    "loop from here on, with the same results. It needs a working compiler, and takes at most "
                    f"{config.accumulated_cache_size_limit} combinations of model, method and members.",
                )
        return self.function(*arguments)


@cache
def fused(function: Callable[..., Any]) -> Fused:
    """Return the one `Fused` of a function."""
    return Fused(function)
