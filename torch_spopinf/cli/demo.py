"""``spopinf demo``."""

from argparse import Namespace

from torch_spopinf.analysis import operator_errors
from torch_spopinf.cli.description import describe_model
from torch_spopinf.cli.fit import check_outputs, compare_and_save
from torch_spopinf.cli.inputs import Trajectories
from torch_spopinf.cli.outcome import Outcome, prose
from torch_spopinf.nn.models.layer import SPOpInfLayer
from torch_spopinf.systems import lorenz84

_DT = 0.02


def run(arguments: Namespace) -> Outcome:
    check_outputs(arguments, [])
    system, outcome = lorenz84(), Outcome()
    states = system.sample(arguments.seed, duration=1000.0, dt=_DT, substeps=10, method="rk4")
    outcome.add(f"Simulated {len(states):,} snapshots of the stochastic Lorenz-84 system:\n{system.model.equations()}")

    layer = SPOpInfLayer(system.dim)
    layer.fit(states, _DT, scheme="midpoint")
    layer.names = system.model.names
    describe_model(outcome, layer)
    errors = operator_errors(layer, system.model)
    outcome.add(
        prose(
            f"Relative errors of the fit: {errors.quadratic:.2%} in the quadratic term, {errors.linear:.2%} in the "
            f"linear term and {errors.sigma:.2%} in the noise."
        ),
        errors=errors._asdict(),
    )
    compare_and_save(outcome, layer, Trajectories([states], _DT), arguments)
    outcome.add("Now try your own data: spopinf fit FILE --dt DT --auto --out model.safetensors --report report.png")
    return outcome
