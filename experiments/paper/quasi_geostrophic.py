"""The quasi-geostrophic gyres: reduced models trained on 400 pairs of snapshots, judged on their mean flow."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from scipy import ndimage
from torch import Tensor

import torch_spopinf as sp
from experiments.paper import published
from experiments.paper.common import beside, fit, median_and_range, run, save, simulate
from experiments.paper.gyres import DT, Gyres, load_gyres
from experiments.reporting import markdown_table, new_figure, number

PAIRS, SUBSTEPS, MEMBERS = 400, 10, 20
THRESHOLD, PASSES = 1e-3, 5  # of the dropping of small terms in the author's code
RANKS = (5, 10, 15, 20, 25, 30)
SUMMARY = ("Finite", "e_traj", "Error of the mean", "Variance ratio")
PAPER_PATHS, PAPER_MEANS = published.GYRES_PATH_ERROR, published.GYRES_MEAN_ERROR


def main(quick: bool = False, grid: tuple[int, int] | None = None) -> dict[str, str]:
    gyres = load_gyres(quick, grid)
    count = len(gyres.training(1)) - 1
    spread = torch.linspace(0, count - 1, PAIRS).round().long()
    interleaved = torch.arange(count).reshape(PAIRS, -1).T  # ten other even spreads, which share no pair
    path_rows, mean_rows, choice_rows, means = [], [], [], {}
    for rank in RANKS[:2] if quick else RANKS:
        problem = Problem(gyres, rank)
        paths = problem.four_models(spread)
        errors = [beside(problem.path_error(paths[name]), paper[rank]) for name, paper in PAPER_PATHS.items()]
        path_rows.append([rank, *errors])
        means[rank] = {name: paths[name].mean(0) for name in PAPER_MEANS}
        errors = [beside(gyres.error(means[rank][name]), paper[rank]) for name, paper in PAPER_MEANS.items()]
        mean_rows.append([rank, *errors, *(problem.variance_ratio(paths[name]) for name in PAPER_MEANS)])
        choice_rows.append([rank, *problem.summarise([problem.spopinf(first) for first in interleaved])])
    draw(gyres, means, quick)

    mean_header = ["r", *PAPER_MEANS, *(f"Variance ratio, {name}" for name in PAPER_MEANS)]
    return {
        "Full model": full_model_table(gyres),
        "Trajectory error": markdown_table(["r", *PAPER_PATHS], path_rows),
        "Error of the mean streamfunction": markdown_table(mean_header, mean_rows),
        "SPOpInf on other choices of the 400 pairs: median [range]": markdown_table(["r", *SUMMARY], choice_rows),
        "Dropping small terms at r = 5": dropping_table(Problem(gyres, 5), spread, interleaved),
        "Beyond the paper's recipe at r = 5": remedy_table(Problem(gyres, 5), spread, interleaved),
    }


class Problem:
    """The models of one rank. Each is trained on the pairs that start at `first`, and run from the first snapshot."""

    def __init__(self, gyres: Gyres, rank: int) -> None:
        self.gyres, self.rank, self.galerkin = gyres, rank, gyres.galerkin(rank)
        self.reference = gyres.coefficients[:, :rank]

    def four_models(self, first: Tensor) -> dict[str, Tensor]:
        plain = self._fit(first, None)
        return {
            "G-ROM": self._path(self.galerkin, noisy=False),
            "OpInf": self._path(plain, noisy=False),
            "OpInf (σ)": self._path(plain),
            "SPOpInf": self.spopinf(first),
        }

    def spopinf(self, first: Tensor) -> Tensor:
        if self.rank < 30:
            return self._path(self._fit(first, "energy", max_iter=10 if self.rank == 25 else 20))
        # An equation now has more coefficients than there are pairs, and the paper changes its recipe.
        scale = float(self.reference[first].square().mean().sqrt())
        return self._path(self._fit(first, "energy", scale, max_iter=1, ridge=0.1), scale=scale)

    def bounded(self, first: Tensor) -> Tensor:
        return self._path(self._fit(first, "energy", bounded=True))

    def thresholded(self, first: Tensor, droppable: tuple[str, ...]) -> sp.SPOpInfLayer:
        return drop_small_terms(lambda support: self._fit(first, "energy", support=support, max_iter=20), droppable)

    def finite_runs(self, model: sp.SPOpInfLayer) -> int:
        """Count the runs that stay finite, among `MEMBERS` that differ in their noise alone."""
        paths = simulate(model, self.reference[0].expand(MEMBERS, -1), len(self.reference) - 1, DT, SUBSTEPS, seed=1)
        return int(paths[-1].isfinite().all(-1).sum())

    def path_error(self, path: Tensor) -> float:
        return float(sp.analysis.path_error(path, self.reference))

    def variance_ratio(self, path: Tensor) -> float:
        return float(path.var(0).sum() / self.reference.var(0).sum())

    def summarise(self, paths: list[Tensor]) -> list[str]:
        finite = [path for path in paths if path.isfinite().all()]
        measures = self.path_error, lambda path: self.gyres.error(path.mean(0)), self.variance_ratio
        return [f"{len(finite)} of {len(paths)}", *(median_and_range(map(measure, finite)) for measure in measures)]

    def _fit(self, first: Tensor, constraint: str | None, scale: float = 1.0, **options: Any) -> sp.SPOpInfLayer:
        pairs = sp.Transitions(self.reference[first] / scale, self.reference[first + 1] / scale, DT)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sp.SPOpInfWarning)  # so few pairs and updates are the paper's recipe
            return fit(pairs, None, self.rank, constraint, self.galerkin.constant.detach() / scale, tol=1e-6, **options)

    def _path(self, model: sp.SPOpInfLayer, noisy: bool = True, scale: float = 1.0) -> Tensor:
        steps = len(self.reference) - 1
        noise = {"seed": 2026 + self.rank} if noisy else {"increments": torch.zeros(steps * SUBSTEPS, self.rank)}
        return scale * simulate(model, self.reference[0] / scale, steps, DT, SUBSTEPS, **noise)


def drop_small_terms(fit_on: Callable[[Any], sp.SPOpInfLayer], droppable: tuple[str, ...]) -> sp.SPOpInfLayer:
    """Fit up to `PASSES` times, each on the support that is left without the last fit's terms below `THRESHOLD`."""
    model, support = fit_on(None), None
    for _ in range(PASSES - 1):
        large = {name: getattr(model, name).abs() >= THRESHOLD for name in droppable}
        if not large or (support and all(mask.equal(support[name]) for name, mask in large.items())):
            break
        support = large
        model = fit_on((support.get("quadratic"), support.get("linear"), None))
    return model


def dropping_table(problem: Problem, spread: Tensor, interleaved: Tensor) -> str:
    # The author's code spares each term that occurs in a constraint, and every quadratic term does.
    rules = {"None": (), "Linear, as the author": ("linear",), "Linear and quadratic": ("linear", "quadratic")}
    rows = []
    for pairs, choices in {"The paper's": [spread], "The other choices": interleaved}.items():
        for rule, droppable in rules.items():
            models = [problem.thresholded(first, droppable) for first in choices]
            counts = sorted(int(model.quadratic.count_nonzero() + model.linear.count_nonzero()) for model in models)
            terms = counts[0] if counts[0] == counts[-1] else f"{counts[0]} to {counts[-1]}"
            smallest = min(model.linear.detach().abs().min() for model in models)
            finite = f"{sum(map(problem.finite_runs, models))} of {MEMBERS * len(models)}"
            rows.append([pairs, rule, terms, smallest, finite])
    return markdown_table(["Pairs", "Terms that may go", "Terms left", "Smallest linear term", "Finite runs"], rows)


def remedy_table(problem: Problem, spread: Tensor, interleaved: Tensor) -> str:
    paths = {
        "All pairs": [problem.spopinf(interleaved.flatten())],
        "Bounded, the paper's 400 pairs": [problem.bounded(spread)],
        "Bounded, the other choices": [problem.bounded(first) for first in interleaved],
    }
    return markdown_table(["Fit", *SUMMARY], [[name, *problem.summarise(runs)] for name, runs in paths.items()])


def full_model_table(gyres: Gyres) -> str:
    mean_flow = gyres.streamfunction()
    facts = {
        "Grid": "{} × {}".format(*gyres.flow.grid),
        "Gyres": count_gyres(mean_flow),
        "Norm of mean ψ": (gyres.flow.cell_area * mean_flow.square().sum()).sqrt(),
        "Error of the training mean, r = 30": gyres.error(gyres.training(30).mean(0)),
        "RMS coefficient, r = 30": beside(gyres.training(30).square().mean().sqrt(), published.GYRES_RMS_COEFFICIENT),
    }
    return markdown_table(list(facts), [list(facts.values())])


def count_gyres(streamfunction: Tensor) -> int:
    """Count the connected regions of one sign in which ψ exceeds a tenth of its largest magnitude."""
    level = 0.1 * streamfunction.abs().max()
    return sum(ndimage.label((sign * streamfunction > level).numpy())[1] for sign in (1, -1))


def draw(gyres: Gyres, means: dict[int, dict[str, Tensor]], quick: bool) -> None:
    figure, axes = new_figure(2, 1 + len(means), (1.3, 2.5), subplot_kw={"xticks": [], "yticks": []})
    truth = gyres.streamfunction()

    def panel(ax, field: Tensor, title: str) -> None:
        sp.analysis.plot_field(ax, field, limit=float(truth.abs().max()), extent=(0, 1, 0, 2), aspect="equal")
        ax.contour(gyres.flow.x[1:-1], gyres.flow.y[1:-1], field[1:-1, 1:-1].T, [0], colors="k", linewidths=0.4)
        ax.set_title(title, fontsize=9)

    panel(axes[0, 0], truth, "full model")
    axes[1, 0].set_visible(False)
    for column, (rank, models) in zip(axes.T[1:], means.items(), strict=True):
        for ax, (name, mean) in zip(column, models.items(), strict=True):
            finite = bool(mean.isfinite().all())
            panel(ax, gyres.streamfunction(mean) if finite else truth * torch.nan, f"{name}, r = {rank}")
            ax.set_xlabel(number(gyres.error(mean)) if finite else "diverged")
    figure.colorbar(axes[0, 0].images[-1], ax=axes, label="mean streamfunction", shrink=0.8, extend="both")
    save(figure, "gyres", quick)


if __name__ == "__main__":
    run(__doc__, {"quasi_geostrophic": main})
