"""``spopinf export``."""

from argparse import Namespace

from torch_spopinf.cli.description import load_model
from torch_spopinf.cli.outcome import Outcome, counted
from torch_spopinf.cli.outputs import check_output
from torch_spopinf.errors import SPOpInfError
from torch_spopinf.exporting.export import SUFFIXES, export
from torch_spopinf.nn.models.pilot import default_start, resolving_substeps


def run(arguments: Namespace) -> Outcome:
    out, outcome = arguments.out, Outcome()
    check_output(out, [arguments.model], SUFFIXES)
    model = load_model(arguments.model, lattice=arguments.lattice)
    if out.suffix.lower() != ".onnx":
        files = export(model, out, dt=arguments.dt, substeps=arguments.substeps, method=arguments.method)
        outcome.add(f"Wrote the operators of {counted(model.dim, 'state')} to {out}.", out=out, files=files)
        return outcome
    if (dt := arguments.dt or model.dt) is None:
        raise SPOpInfError(f"{arguments.model} was not fitted to a record, so it has no time step. Give --dt.")
    substeps = arguments.substeps or resolving_substeps(model, default_start(model), dt)
    files = export(model, out, dt=dt, substeps=substeps, method=arguments.method)
    text = f"Wrote one step of {dt:.6g}, in {counted(substeps, 'part')}, to {out}."
    if starts := files[1:]:
        text += f" Its first memory comes from {' or '.join(map(str, starts))}."
    outcome.add(text, out=out, files=files, dt=dt, substeps=substeps)
    return outcome
