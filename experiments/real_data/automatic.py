"""`autofit` on the public records, with no setting that depends on the record."""

from typing import NamedTuple

from experiments.real_data import measures
from experiments.real_data.common import Study, autofit, papers_estimator, run
from experiments.real_data.records import Record, public_records
from experiments.reporting import markdown_table


class Outcome(NamedTuple):
    energy: float
    variance: float
    period: float  # over the record's
    seconds: float
    certified: bool
    warned: bool


def measure(study: Study, record: Record, seed: int) -> Outcome:
    model, seconds, warned = study.fit(autofit, record, seed=seed)
    paths = measures.long_run(model, record)
    period = measures.period(paths[:, 0, 0], record.dt) / measures.period(record.settled[:, 0], record.dt)
    return Outcome(*measures.ratios(paths, record), period, seconds, model.certificate() is not None, warned)


def main(study: Study) -> dict[str, str]:
    rows = []
    for record in public_records(study.data, study.quick):
        seeds = [measure(study, record, seed) for seed in range(1 if study.quick else 3)]
        energy, variance, period, seconds, certified, warned = zip(*seeds, strict=True)
        paper = measures.ratios(measures.long_run(study.fit(papers_estimator, record).model, record), record)[0]
        cells = [", ".join(f"{value:.3f}" for value in column) for column in (energy, variance)]
        cells.append(", ".join(f"{value:.4f}" for value in period) if record.name.startswith("Wake") else "–")
        rows.append([record.name, f"{paper:.2f}", *cells, sum(certified), sum(warned), f"{max(seconds):.0f} s"])
    header = ["Record", "Paper's energy", "Energy", "Variance", "Period", "Certified", "Warned", "Slowest"]
    return {"One call on four records": markdown_table(header, rows)}


if __name__ == "__main__":
    run(__doc__, {"automatic": main})
