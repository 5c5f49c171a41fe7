import subprocess
import sys

import pytest

import torch_spopinf as sp

PLAIN_USE = """
import sys

def loaded(*names):
    print([name for name in names if name in sys.modules])

import torch_spopinf as sp
loaded("torch", "lightning", "matplotlib", "pandas", "numba")

import torch
layer = sp.SPOpInfLayer(3)
layer.fit(torch.randn(500, 3).cumsum(0), 0.1).summary()
layer.save(sys.argv[1])
sp.load(sys.argv[1]).equations()
loaded("lightning", "matplotlib", "pandas", "numba", "torch._dynamo")
"""


def test_importing_and_fitting_load_nothing_heavy(tmp_path):
    command = [sys.executable, "-c", PLAIN_USE, tmp_path / "model.safetensors"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.split() == ["[]", "[]"]


@pytest.mark.parametrize("name", sp.__all__)
def test_every_export_resolves_and_is_documented(name):
    assert getattr(sp, name).__doc__
    assert name in dir(sp)


def test_an_unknown_name_is_an_attribute_error():
    assert not hasattr(sp, "SPOpInfLayers")
