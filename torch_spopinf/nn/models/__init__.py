"""The models. Each meets the protocol of `model.py`, which is all that the folders above ask of one."""

from torch_spopinf._moved import keep_old_paths

keep_old_paths(__name__, lattice_memory="memory")
