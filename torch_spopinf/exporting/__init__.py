"""Taking a model out of torch: as arrays, or as a step in ONNX."""
