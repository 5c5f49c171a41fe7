"""The three-mode wake beside free runs of the paper's estimator and of `autofit`."""

import torch

from experiments.real_data import measures
from experiments.real_data.common import Study, autofit, papers_estimator, run
from experiments.real_data.records import public_records
from experiments.reporting import new_figure

COLORS = {"data": "#30343b", "the paper's estimator": "#d9730d", "autofit": "#1769c2"}
START, END = 55, 200  # the shedding has just begun; from rest, the noise would decide when it does


def main(study: Study) -> dict[str, str]:
    record = public_records(study.data, study.quick)[0]
    steps = torch.arange(round(START / record.dt), round(END / record.dt) + 1)
    times, data = record.dt * steps, record.states[steps]
    models = [study.fit(method, record).model for method in (papers_estimator, autofit)]
    paths = [data, *(measures.simulate(model, record, data[0], len(data) - 1) for model in models)]
    shares = [1, *(measures.ratios(measures.long_run(model, record), record)[0] for model in models)]
    amplitude, energy = float(record.settled[:, 0].max()), record.settled.square().sum(1).mean()

    figure, axes = new_figure(3, 2, panel=(4.6, 1.25), width_ratios=(3, 2), sharex=True)
    for axis in axes[:, 1]:
        axis.remove()
    budget = figure.add_subplot(axes[0, 0].get_gridspec()[:, 1], xlabel="time", xlim=(START, END))
    for axis, (name, color), path, share in zip(axes[:, 0], COLORS.items(), paths, shares, strict=True):
        label = {"color": color, "fontweight": "bold"}
        axis.axhspan(-amplitude, amplitude, color="0.93", linewidth=0)
        axis.plot(times, path[:, 0], color=color, linewidth=1.3)
        axis.text(START + 2, 1.12 * amplitude, name, va="bottom", **label)
        axis.set(xlim=(START, END), ylim=(-1.3 * amplitude, 1.7 * amplitude), yticks=(-2, 0, 2))
        budget.plot(times, path.square().sum(1) / energy, color=color, linewidth=1.6)
        if path is data:
            budget.annotate(name, (END, share), (0, 6), textcoords="offset points", ha="right", **label)
        else:
            text = f"{name}: {share:.0%}"
            budget.annotate(text, (END, share), (0, -18), textcoords="offset points", ha="right", **label)
    axes[0, 0].set_title("Cylinder wake: the leading mode", loc="left")
    axes[-1, 0].set_xlabel("time")
    budget.set_title("Energy, as a share of the settled flow's", loc="left")
    budget.set_ylim(bottom=0)
    budget.yaxis.set_major_formatter("{x:.0%}")
    for axis in figure.axes:
        axis.spines[["top", "right"]].set_visible(False)
    figure.savefig(file := study.folder() / "wake.png", dpi=30 if study.quick else 120)
    return {"The wake": f"![The wake and two models of it]({file.name})"}


if __name__ == "__main__":
    run(__doc__, {"figure": main})
