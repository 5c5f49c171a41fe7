"""opinf, PySINDy, a VAR, the paper's estimator and `autofit`, judged by `verify` on a held-out end of each record."""

import math
from typing import Any, NamedTuple

from experiments.real_data import measures, peers
from experiments.real_data.common import Study, autofit, autofit_memory, papers_estimator, run
from experiments.real_data.records import Record, gyre_records, public_records
from experiments.reporting import markdown_table, number

PEERS = {"opinf": peers.tuned_opinf, "PySINDy, STLSQ": peers.tuned_stlsq, "PySINDy, trapping": peers.tuned_trapping}
OURS = {"Paper's estimator": papers_estimator, "`autofit`": autofit, "`autofit`, memory": autofit_memory}


class Outcome(NamedTuple):
    rmse: float
    energy_score: float
    others: list[str]  # the long run's two ratios and the CPU time, as text


def scores(skill: Any, climatology: Any) -> tuple[float, float]:
    """Return the RMSE and the energy score over climatology's, as geometric means over the leads."""
    rmse = skill.rmse.norm(dim=1) / climatology.rmse.norm(dim=1)
    return float(rmse.log().mean().exp()), measures.over(skill, climatology)


def measure(study: Study, record: Record) -> dict[str, Outcome]:
    results = {}
    for name, method in (PEERS | OURS).items():
        too_large = method is peers.tuned_trapping and record.dim > peers.TRAPPING_STATES
        if too_large or (study.quick and method is autofit_memory):
            continue
        # The peers' grids need normalised units, on which no score depends.
        given, options = (record.normalized(), {"quick": study.quick}) if name in PEERS else (record, {})
        model, seconds, _ = study.fit(method, given, **options)
        verified, ratios = measures.verified(model, given), measures.ratios(measures.long_run(model, given), given)
        others = [f"{ratio:.2f}" if math.isfinite(ratio) else "diverges" for ratio in ratios]
        results[name] = Outcome(*scores(verified, verified.baselines["climatology"]), [*others, f"{seconds:.1f} s"])
    rival = Outcome(*scores(verified.baselines["var"], verified.baselines["climatology"]), ["–"] * 3)
    return {"VAR": rival} | results


def main(study: Study) -> dict[str, str]:
    rows, gyres = [], [] if study.quick else gyre_records(quick=False, ranks=(5, 20))
    for record in public_records(study.data, study.quick) + gyres:
        results = measure(study, record.split())
        lowest = [number(min(result[column] for result in results.values())) for column in (0, 1)]
        for row, (name, result) in enumerate(results.items()):
            texts = zip(map(number, result[:2]), lowest, strict=True)
            cells = [f"**{text}**" if text == low else text for text, low in texts]
            rows.append(["" if row else record.name, name, *cells, *result.others])
    header = ["Record", "Method", "RMSE", "Energy score", "Energy", "Variance", "Fit"]
    return {"Scores": markdown_table(header, rows)}


if __name__ == "__main__":
    run(__doc__, {"comparison": main})
