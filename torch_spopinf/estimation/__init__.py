"""From a `Record` to an estimate. Tensors in and out; no `nn.Module`. Start reading at `fit`."""
