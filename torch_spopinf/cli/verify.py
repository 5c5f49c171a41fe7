"""``spopinf verify``."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import torch

from torch_spopinf._files import atomic_write
from torch_spopinf.analysis.skill import Measures, Skill
from torch_spopinf.analysis.verification import verify
from torch_spopinf.cli.description import load_model
from torch_spopinf.cli.observations import StatesInFile, read_runs
from torch_spopinf.cli.outcome import Outcome, prose
from torch_spopinf.cli.outputs import FIGURE_SUFFIXES, check_output
from torch_spopinf.data.record import Record
from torch_spopinf.errors import DataError
from torch_spopinf.nn.calls.fields import basis_of
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.protocol import SAME_STEP
from torch_spopinf.structure.equations import state_names

RECURRING = 0.01  # the share of repeated rows from which a match may be chance


def run(arguments: Namespace) -> Outcome:
    files = [arguments.file, *arguments.more_files]
    if arguments.report:
        check_output(arguments.report, [arguments.model, *files, *(arguments.training or ())], FIGURE_SUFFIXES)
    model = load_model(arguments.model, lattice=arguments.lattice)
    record, (*_, data) = read_runs(model, files, arguments)
    scores = verify(
        model,
        record,
        leads=arguments.leads,
        members=arguments.members,
        starts=arguments.starts,
        training=_training_record(model, data, arguments),
        seed=arguments.seed,
        first_rows=arguments.first_rows,
        fields=arguments.fields,
    )
    if arguments.fields:
        data = replace(data, states=basis_of(model).flattened().encode(data.states))
    outcome, in_sample = Outcome(), _holds_end_of_fit(model, data, max(model.history_length, scores.var_order))
    outcome.add(
        scores.summary(),
        **{
            name: getattr(scores, name)
            for name in ("leads", "dt", "starts", "var_order", "trained", "projection_error")
        },
        names=None if arguments.fields else state_names(model.names, model.dim),
        members=arguments.members,
        **_facts(scores),
        baselines={name: _facts(skill) for name, skill in scores.baselines.items()},
        in_sample=in_sample,
        report=arguments.report,
    )
    if in_sample:
        text = f"{data.path} holds the last state that the model was fitted to, so these scores are in-sample, at least"
        outcome.add(prose(f"{text} in part. For a fair test, verify on a record that the fit has not seen."))
    elif not scores.trained and arguments.lattice is None:
        outcome.add("For a fair comparison, give the record that the model was fitted to as --training FILE.")
    if arguments.report:
        from torch_spopinf.cli.figures.scores import save_scores

        with atomic_write(arguments.report) as scratch:
            save_scores(scores, data, in_sample, scratch, arguments.report.suffix)
        outcome.add(f"Wrote {arguments.report}.")
    return outcome


def _training_record(model: Model, data: StatesInFile, arguments: Namespace) -> Record | None:
    if arguments.training is None:
        return None
    if arguments.lattice is not None:
        raise DataError("The rivals are fitted on the size that --lattice gives. Leave out --training, or --lattice.")
    record, (training, *_) = read_runs(model, arguments.training, arguments, "training_t0")
    if abs(training.dt / data.dt - 1) > SAME_STEP:
        raise DataError(
            f"{training.path} has a step of {training.dt:.6g} and {data.path} one of {data.dt:.6g}. "
            "The rivals need the same step in both: thin the finer record, or leave out --training."
        )
    return record


def _holds_end_of_fit(model: Model, data: StatesInFile, history: int) -> bool:
    """Whether the state that the model remembers from its fit is in the file, past the rows that are only history.

    Counts and rounded values recur by chance. Where the file's own rows do, only its last one is evidence.
    """
    if model.initial_state is None:
        return False
    states = data.states.double()
    known = states[states.isfinite().all(-1)]
    recurs = len(known.unique(dim=0)) < (1 - RECURRING) * len(known)
    rows = known[-1:] if recurs else states[history:]
    return bool(torch.isclose(rows, model.initial_state.double(), rtol=1e-9, atol=0).all(-1).any())


def _facts(skill: Skill) -> dict[str, Any]:
    scores = {name: getattr(skill, name) for name in (*Measures._fields, "ranks", "diverged")}
    return scores | {"stderr": skill.stderr._asdict()}
