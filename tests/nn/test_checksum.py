import numpy as np
import pytest

import torch_spopinf as sp
from tests import reference as ref


@pytest.mark.parametrize("kind", ["model", "basis"])
def test_one_flipped_bit_in_a_tensor_is_noticed(tmp_path, kind):
    path = tmp_path / "a.safetensors"
    saved, load = (ref.true_layer(3), sp.load) if kind == "model" else (sp.POD.fit(np.eye(4), 2), sp.POD.load)
    saved.save(path)
    sound = path.read_bytes()
    for place in range(8 + int.from_bytes(sound[:8], "little"), len(sound), 13):
        path.write_bytes(sound[:place] + bytes([sound[place] ^ 1]) + sound[place + 1 :])
        with pytest.raises(sp.ModelFileError, match="checksum"):
            load(path)


def test_so_is_one_in_the_description(tmp_path):
    path, layer = tmp_path / "a.safetensors", ref.true_layer(3)
    layer.dt = 0.125
    layer.save(path)
    path.write_bytes(path.read_bytes().replace(b"0.125", b"0.124"))
    with pytest.raises(sp.ModelFileError, match="checksum"):
        sp.load(path)
