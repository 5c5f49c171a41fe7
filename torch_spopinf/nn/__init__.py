"""The modules: `models` and their `networks`, their `files`, and the `calls` that go in and out of them."""

from torch_spopinf._moved import keep_old_paths

keep_old_paths(
    __name__,
    model="models.model",
    sde="models.sde",
    layer="models.layer",
    hybrid="models.hybrid",
    memory="models.memory",
    inputs="models.for_torchsde",
    result="models.result",
    boundedness="models.memory_description",
    closures="networks.closures",
    memory_networks="networks.memory",
)
