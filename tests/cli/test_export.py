import sys
from pathlib import Path

import numpy as np

import torch_spopinf as sp
from tests import reference as ref


def test_a_fitted_model_is_written_in_each_format(spopinf, lorenz):
    layer = ref.fitted(lorenz, 0.01, scheme="midpoint")[0]
    layer.save("m.safetensors")
    sp.MemoryModel(layer, 2).fit(lorenz, 0.01).save("memory.safetensors")
    spopinf("export m.safetensors --out m.npz")
    assert np.array_equal(np.load("m.npz")["quadratic"], ref.array(layer.quadratic))
    assert "3 states" in spopinf("export memory.safetensors --out m.mat").out
    assert spopinf("export m.safetensors --out m.onnx --dt 0.2 --json").facts["substeps"] > 1
    files = spopinf("export memory.safetensors --out r.onnx --json").facts["files"]
    assert files == ["r.onnx", "r.from_history.onnx", "r.from_state.onnx"] and all(Path(f).exists() for f in files)


def test_errors_name_flags_and_extras(spopinf, monkeypatch):
    ref.true_layer(3).save("m.safetensors")
    spopinf("export m.safetensors --out m.csv", error=".onnx, .npz, .mat")
    spopinf("export m.safetensors --out m.onnx", error="Give --dt")
    spopinf("export m.safetensors --out m.npz --substeps 2", error="Leave out --dt, --substeps and --method")
    monkeypatch.setitem(sys.modules, "onnx", None)
    spopinf("export m.safetensors --out m.onnx --dt 0.1", error="torch_spopinf[onnx]")
