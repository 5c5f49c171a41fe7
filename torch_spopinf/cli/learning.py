"""``spopinf fit --from-observations``."""

from argparse import Namespace
from contextlib import ExitStack
from typing import Any, cast

from torch_spopinf.automatic.observations import fit_to_observations
from torch_spopinf.cli.assimilate import describe_analysis, draw_report, timeline_of
from torch_spopinf.cli.description import describe_model
from torch_spopinf.cli.inputs import Trajectories
from torch_spopinf.cli.outcome import Outcome
from torch_spopinf.data.labels import Labelled, labelled
from torch_spopinf.errors import DataError, SPOpInfError
from torch_spopinf.nn.models.memory import MemoryModel
from torch_spopinf.nn.networks.memory import MemoryMLP, MemoryRing


def check_flags(arguments: Namespace) -> None:
    for name in ("auto", "screen", "stderr"):
        if getattr(arguments, name):
            raise SPOpInfError(f"--{name} needs the states themselves. Leave it out, or --from-observations.")


def learn(layer: Any, data: Trajectories, arguments: Namespace, options: dict[str, Any]) -> Outcome:
    """Fit a blank layer, under any memory that is asked for, with these `options` of its fit. Write the files."""
    if data.states[0].ndim > 2 and data.basis is None:
        raise DataError("--from-observations takes no array of trajectories. Name its axes with --axes.")
    model, layer.basis = layer, data.basis
    if arguments.closure:
        kind = MemoryMLP if data.lattice is None else MemoryRing
        network = kind(data.dim, inputs=layer.inputs, period=layer.period) if arguments.closure == "neural" else None
        model = MemoryModel(layer, network=network)
    stamps = [labelled(series).stamps for series in data.sources]
    y = [Labelled(states, data.names, own) for states, own in zip(data.states, stamps, strict=True)]
    u = None if data.inputs is None else [Labelled(inputs, data.input_names) for inputs in data.inputs]
    options |= {"t0": data.t0} if isinstance(data.t0, list) else {}
    noise = options.pop("observation_noise")
    analysis = fit_to_observations(
        model,
        cast(Any, y),
        data.dt,
        noise=None if isinstance(noise, bool) else noise,
        u=cast(Any, u),
        seed=arguments.seed,
        **options,
    )
    outcome = Outcome()
    describe_model(outcome, model)
    describe_analysis(outcome, analysis)
    with ExitStack() as stack:
        draw_report(stack, analysis, timeline_of(analysis, data.sources[-1], data.time_unit), arguments.report)
        model.save(arguments.out)
    written = f"Wrote {arguments.out} and {arguments.report}." if arguments.report else f"Wrote {arguments.out}."
    outcome.add(written, out=arguments.out, report=arguments.report)
    return outcome
