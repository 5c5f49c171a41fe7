"""opinf, PySINDy, the paper's estimator and `autofit`, judged on a held-out end of each record."""

import math

from experiments.real_data import measures, peers
from experiments.real_data.common import Study, autofit, papers_estimator, run
from experiments.real_data.records import Record, gyre_records, public_records
from experiments.reporting import markdown_table, number

PEERS = {"opinf": peers.tuned_opinf, "PySINDy, STLSQ": peers.tuned_stlsq, "PySINDy, trapping": peers.tuned_trapping}
OURS = {"Paper's estimator": papers_estimator, "`autofit`": autofit}


def measure(study: Study, record: Record) -> dict[str, tuple[float, ...]]:
    """Return each method's two forecast scores, its two long-run ratios and its CPU seconds."""
    results = {}
    for name, method in (PEERS | OURS).items():
        if method is peers.tuned_trapping and record.dim > peers.TRAPPING_STATES:
            continue
        # The peers' grids need normalised units, on which no score depends.
        given, options = (record.normalized(), {"quick": study.quick}) if name in PEERS else (record, {})
        model, seconds, _ = study.fit(method, given, **options)
        ratios = measures.ratios(measures.long_run(model, given), given)
        results[name] = *measures.forecast_skill(model, given), *ratios, seconds
    return results


def main(study: Study) -> dict[str, str]:
    rows = []
    for record in public_records(study.data, study.quick) + (
        [] if study.quick else gyre_records(quick=False, ranks=(5, 20))
    ):
        results = measure(study, record.split())
        lowest = [number(min(result[column] for result in results.values())) for column in (0, 1)]
        for row, (name, (*scores, energy, variance, seconds)) in enumerate(results.items()):
            cells = [
                f"**{text}**" if text == low else text for text, low in zip(map(number, scores), lowest, strict=True)
            ]
            cells += [f"{ratio:.2f}" if math.isfinite(ratio) else "diverges" for ratio in (energy, variance)]
            rows.append(["" if row else record.name, name, *cells, f"{seconds:.1f} s"])
    header = ["Record", "Method", "RMSE", "Energy score", "Energy", "Variance", "Fit"]
    return {"Scores": markdown_table(header, rows)}


if __name__ == "__main__":
    run(__doc__, {"comparison": main})
