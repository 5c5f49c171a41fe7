import json
import struct
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import torch_spopinf as sp
from tests import reference as ref
from tests.reference import fitted

pytestmark = ref.QUIET
VERSION_1 = Path(__file__).parents[1] / "fixtures" / "layer_v1.safetensors"


@pytest.fixture
def path(tmp_path):
    ref.true_layer(3).save(tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


def rewrite(path, arguments=None, tensors=None, **header):
    with safe_open(path, "pt") as file:
        metadata = file.metadata()
    del metadata["checksum"]  # as in an older file, so that the checks behind it are reached
    model = json.loads(metadata["model"])
    model["arguments"] |= arguments or {}
    kept = {key: value.clone() for key, value in (load_file(path) | (tensors or {})).items() if value is not None}
    save_file(kept, path, metadata | {"model": json.dumps(model)} | header)


def test_a_version_1_file_opens_with_its_numbers():
    layer = sp.load(VERSION_1)
    assert ref.flat(layer).tolist() == [
        [0, 0, 0, -2, 1, 0, -1, 0.5, 0, 3],
        [0, 1, -0.25, 0, 0, 0, 0, -2, 0, 0],
        [0, -0.125, 0, 0, 0, 7, 0, 0, -3, -1],
    ]
    assert layer.noise_factor.tolist() == [[1, 0, 0], [0.5, 2, 0], [0, -1, 0.25]]
    assert layer([1.0, 2.0, 3.0]).tolist() == [1.5, -2.75, 52.75]
    assert (layer.constraint.weight.diag().tolist(), layer.constraint.exclude) == ([1, 2, 4], ((2, 2, 2),))
    assert (layer.names, layer.dt, layer.notes) == (["u", "v", "θ"], 0.125, "Format version 1.")
    assert layer.initial_state.tolist() == [1, 2, 3]


@pytest.mark.parametrize("kind", ref.KINDS)
@pytest.mark.parametrize(
    "arguments",
    [{}, {"noise": "full", "constant": False, "known_drift": [1, 2, 3], "support": {"linear": np.eye(3)}}],
    ids=["plain", "everything"],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_round_trip(path, kind, arguments, dtype):
    x, arguments = ref.record(3), arguments | {"constraint": ref.constraint(kind, 3)[0], "dtype": dtype}
    layer, _ = fitted(x, layer=arguments, standardize=kind == "energy")
    layer.names, layer.notes = ["tensor", "é", 'a"b'], "two\nlines"
    layer.save(str(path))
    loaded = sp.load(str(path))
    assert ref.snapshot(loaded) == ref.snapshot(layer)
    assert (repr(loaded), loaded.linear.dtype, loaded.linear.requires_grad) == (repr(layer), dtype, True)
    for model in (layer, loaded):
        model.fit(x[:500], ref.DT)
    assert ref.snapshot(loaded) == ref.snapshot(layer)


def test_attributes_may_be_numpy_values(path):
    layer = ref.true_layer(2)
    layer.names, layer.dt, layer.initial_state = np.array(["u", "v"]), np.float32(0.5), np.array([1.0, 2.0])
    layer.save(path)
    loaded = sp.load(path)
    assert (loaded.names, loaded.dt, loaded.initial_state.tolist()) == (["u", "v"], 0.5, [1, 2])


def test_the_basis_is_saved(path):
    layer = ref.true_layer(2)
    layer.basis = sp.POD.fit(np.random.default_rng(0).normal(size=(20, 4, 5)), 2)
    layer.save(path)
    assert sp.load(path).basis.decode(np.ones(2)).equal(layer.basis.decode(np.ones(2)))


class Affine(torch.nn.Linear):
    pass


def test_own_code_is_asked_for_and_gets_its_weights_back(path):
    layer = ref.true_layer(3, known_drift=Affine(3, 3))
    layer.save(path)
    with pytest.raises(sp.ModelFileError, match="known_drift="):
        sp.load(path)
    with pytest.raises(sp.ModelFileError, match="built like the saved one"):
        sp.load(path, known_drift=torch.nn.Linear(3, 3, bias=False))
    assert sp.load(path, known_drift=torch.nn.Linear(3, 3))(np.ones(3)).equal(layer(np.ones(3)))


def test_a_part_that_the_file_has_no_place_for_is_refused(path):
    with pytest.raises(sp.ModelFileError, match="closure"):
        sp.load(path, closure=torch.sin)


def test_a_loaded_model_does_not_depend_on_its_file(path):
    layer = sp.load(path)
    path.write_bytes(bytes(path.stat().st_size))
    assert ref.snapshot(layer) == ref.snapshot(ref.true_layer(3))


@pytest.mark.parametrize("length", [0, 5, 8, 100, -1])
def test_a_truncated_file(path, length):
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(sp.ModelFileError, match="truncated"):
        sp.load(path)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_text("t,u,v\n0,1,2\n"),
        lambda path: torch.save(ref.true_layer(3), path),
        lambda path: save_file({"weight": torch.ones(3)}, path),
        lambda path: path.unlink(),
        lambda path: (path.unlink(), path.mkdir()),
    ],
    ids=["text", "pickle", "other tensors", "absent", "folder"],
)
def test_a_foreign_file(path, write):
    write(path)
    with pytest.raises(sp.ModelFileError, match=path.name):
        sp.load(path)


@pytest.mark.parametrize(
    "change", [{"version": "2"}, {"model": '{"kind": "CubicLayer"}'}, {"arguments": {"cubic": True}}], ids=str
)
def test_a_newer_file(path, change):
    rewrite(path, **change)
    with pytest.raises(sp.ModelFileError, match="[Uu]pgrade"):
        sp.load(path)


@pytest.mark.parametrize(
    "change",
    [
        {"version": "one"},
        {"model": "{"},
        {"model": "null"},
        {"model": "[]"},
        {"arguments": {"dim": 4}},
        {"arguments": {"noise": 7}},
        {"arguments": {"known_drift": {"tensor": "absent"}}},
        {"tensors": {"state/raw_linear": None}},
        {"tensors": {"state/raw_linear": torch.ones(3, 3, dtype=torch.int64)}},
        {"tensors": {"state/raw_linear": torch.ones(3, 3, dtype=torch.complex64)}},
    ],
)
def test_a_damaged_file(path, change):
    rewrite(path, **change)
    with pytest.raises(sp.ModelFileError, match="damaged"):
        sp.load(path)


@pytest.mark.parametrize("arguments", [{"dim": 10**6}, {"dim": 300}, {"dim": 300, "support": [None, None, None]}])
def test_a_huge_model_claimed_by_a_small_file_allocates_nothing(path, arguments):
    rewrite(path, arguments)
    with ref.Operations() as operations, pytest.raises(sp.ModelFileError):
        sp.load(path)
    assert operations.largest < 10_000


def test_a_huge_header_or_tensor_claimed_by_a_small_file(path):
    header = json.dumps({"x": {"dtype": "F64", "shape": [10**12], "data_offsets": [0, 8 * 10**12]}}).encode()
    for content in (struct.pack("<Q", 2**60) + header, struct.pack("<Q", len(header)) + header):
        path.write_bytes(content)
        with pytest.raises(sp.ModelFileError, match="truncated"):
            sp.load(path)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_an_interrupted_save_leaves_the_old_file_whole(path, monkeypatch, failure):
    def write_half(tensors, name, metadata):
        Path(name).write_bytes(b"half")
        raise failure

    before = path.read_bytes()
    monkeypatch.setattr("torch_spopinf.nn.files.modelfile.save_file", write_half)
    with pytest.raises(failure):
        ref.true_layer(2).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_path_that_cannot_be_written_is_named(tmp_path):
    for path in (tmp_path, tmp_path / "absent" / "model.safetensors"):
        with pytest.raises(sp.SPOpInfError, match="Cannot write"):
            ref.true_layer(2).save(path)
