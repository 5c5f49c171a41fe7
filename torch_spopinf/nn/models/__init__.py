"""The models. Start reading at `model.py`, which has their base class, and go on to `layer.py`."""

from torch_spopinf._moved import keep_old_paths

keep_old_paths(__name__, lattice_memory="memory", inputs="for_torchsde", boundedness="memory_description")
