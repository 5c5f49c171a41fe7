"""Store what `programs` gives: ``python -m tests.release.pin_02688ff FOLDER``, with that release installed."""

import sys
from pathlib import Path

import torch

from tests.release import programs
from tests.release.pin import write_facts

if __name__ == "__main__":
    folder, stored = Path(sys.argv[1]), programs.models()
    folder.mkdir()
    for name, model in stored.items():
        model.save(folder / f"{name}.safetensors")
    torch.save(stored, folder / "pickled.pt")
    for name in ("hybrid", "memory"):
        module, trainer = programs.training(name)
        trainer.save_checkpoint(folder / f"{name}.ckpt")
        stored[f"trained_{name}"] = module.model
    write_facts(folder, {name: programs.behaviour(model) for name, model in stored.items()})
