"""From `Transitions` to an estimate. Tensors in and out; no `nn.Module`."""
