"""The models. Each meets the protocol of `model.py`, which is all that the folders above ask of one."""
