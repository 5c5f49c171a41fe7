"""Store what `programs_3d6ea2a` gives: ``python -m tests.release.pin_3d6ea2a FOLDER``, with that release installed."""

import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from tests.release import programs_3d6ea2a as programs
from tests.release.pin import write_facts
from torch_spopinf.training import ClosureModule

if __name__ == "__main__":
    folder, stored = Path(sys.argv[1]), programs.models()
    folder.mkdir()
    for name, model in stored.items():
        model.save(folder / f"{name}.safetensors")
    torch.save(stored, folder / "pickled.pt")
    torch.save({name: model.state_dict() for name, model in stored.items()}, folder / "state_dicts.pt")
    with TemporaryDirectory() as scratch:
        module, trainer = programs.default_training(scratch)
        shutil.copy(Path(scratch) / f"step={programs.MIDWAY}.ckpt", folder / "midway.ckpt")
        shutil.copy(trainer.checkpoint_callback.best_model_path, folder / "finished.ckpt")
    stored["trained_finished"] = module.model
    stored["trained_midway"] = ClosureModule.load_from_checkpoint(folder / "midway.ckpt").model
    torch.save(ClosureModule.load_from_checkpoint(folder / "finished.ckpt"), folder / "module.pt")
    write_facts(folder, {name: programs.behaviour(model) for name, model in stored.items()})
