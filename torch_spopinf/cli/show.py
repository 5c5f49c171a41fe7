"""``spopinf show``."""

from argparse import Namespace

from torch_spopinf.cli.description import describe_certificate, describe_model, load_layer
from torch_spopinf.cli.outcome import Outcome


def run(arguments: Namespace) -> Outcome:
    layer, outcome = load_layer(arguments.model), Outcome()
    describe_model(outcome, layer, arguments.equations)
    describe_certificate(outcome, layer)
    return outcome
