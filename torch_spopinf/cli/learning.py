"""``spopinf fit --from-observations``."""

from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from torch_spopinf.automatic.observations import fit_to_observations
from torch_spopinf.cli.assimilate import describe_analysis, draw_report, timeline_of
from torch_spopinf.cli.description import describe_model
from torch_spopinf.cli.inputs import Trajectories
from torch_spopinf.cli.outcome import Outcome
from torch_spopinf.data.labels import Labelled, Stamps
from torch_spopinf.errors import DataError, SPOpInfError
from torch_spopinf.nn.models.memory import MemoryModel
from torch_spopinf.nn.networks.memory import MemoryMLP, MemoryRing


def check_flags(arguments: Namespace) -> None:
    for name in ("auto", "screen", "stderr"):
        if getattr(arguments, name):
            raise SPOpInfError(f"--{name} needs the states themselves. Leave it out, or --from-observations.")


def learn(layer: Any, data: Trajectories, arguments: Namespace, options: dict[str, Any]) -> Outcome:
    """Fit a blank layer, under any memory that is asked for, with these `options` of its fit. Write the files."""
    if len(data.states) > 1 or (data.states[0].ndim > 2 and data.basis is None) or data.first is None:
        raise DataError("--from-observations takes one trajectory. Join them in one file, by their times.")
    model, series, layer.basis = layer, data.first, data.basis
    if arguments.closure:
        kind = MemoryMLP if data.lattice is None else MemoryRing
        network = kind(data.dim, inputs=layer.inputs, period=layer.period) if arguments.closure == "neural" else None
        model = MemoryModel(layer, network=network)
    y = Labelled(data.states[0], data.names, (data.times and Stamps(data.times[0], dated=False)) or None)
    u = None if data.inputs is None else Labelled(data.inputs[0], data.input_names)
    options |= {"t0": data.t0[0]} if isinstance(data.t0, list) else {}
    noise = options.pop("observation_noise")
    analysis = fit_to_observations(
        model,
        y,
        data.dt,
        noise=None if isinstance(noise, bool) else noise,
        u=u,
        seed=arguments.seed,
        **options,
    )
    layer.clock = data.clock and list(data.clock)
    outcome = Outcome()
    describe_model(outcome, model)
    describe_analysis(outcome, analysis)
    with ExitStack() as stack:
        stamped = replace(series, times=None) if data.times is None else series
        draw_report(stack, analysis, timeline_of(analysis, stamped, data.time_unit), arguments.report)
        model.save(arguments.out)
    written = f"Wrote {arguments.out} and {arguments.report}." if arguments.report else f"Wrote {arguments.out}."
    outcome.add(written, out=arguments.out, report=arguments.report)
    return outcome
