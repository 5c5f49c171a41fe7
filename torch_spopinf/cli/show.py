"""``spopinf show``."""

from argparse import Namespace

from torch_spopinf.cli.description import describe_certificate, describe_model, load_model
from torch_spopinf.cli.outcome import Outcome


def run(arguments: Namespace) -> Outcome:
    model, outcome = load_model(arguments.model, to_run=False), Outcome()
    describe_model(outcome, model, arguments.equations)
    describe_certificate(outcome, model)
    return outcome
