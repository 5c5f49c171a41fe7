"""An estimate's shortcomings in words, each with its remedy."""

from collections.abc import Iterator

from torch import Tensor

from torch_spopinf.errors import option, wording
from torch_spopinf.estimation.fit import Estimate
from torch_spopinf.estimation.solvers.normal import SINGULAR

REDUNDANT = "The terms of"  # how the warning of unidentified signals begins
FALSE_DAMPING = 0.15
CONSTRAINT_COST = 0.1  # of the drift
SCALES_WORTH_A_NOTE, SCALES_WORTH_A_WARNING = 10.0, 1e4


def warnings_for(estimate: Estimate, scale_ratio: float, signal_names: list[str]) -> Iterator[str]:
    """Yield what a user must hear even without reading the summary.

    `scale_ratio` is the largest spread of a state over the smallest, as the conserved energy weighs them.
    """
    options = estimate.options
    convergence = estimate.convergence
    diagnostics = estimate.diagnostics
    if not convergence.converged:
        yield (
            f"The fit did not converge: after {convergence.iterations} iterations the coefficients still change by "
            f"{convergence.change:.1e}. Raise {option('max_iter')}, or regularise with {option('shrinkage')} or "
            f"{option('ridge')}" + (f", or pass {option('solver', 'direct')}." if estimate.solver == "cg" else ".")
        )
    if estimate.redundant:
        yield (
            f"{REDUNDANT} {', '.join(signal_names[n] for n in estimate.redundant)} are not identified: on these data "
            "each is constant, or collinear with the other inputs, the season or the states. The model holds only "
            "where that stays so. Vary each input on its own, or leave out such inputs and harmonics."
        )
        return
    if not is_identified(estimate):
        terms = int(estimate.support.sum(1).max())
        cause = (
            f"{estimate.count} transitions are too few for {terms} terms an equation"
            if estimate.count <= terms
            else "some terms are linearly dependent on these data, as when a state is constant or copies another"
        )
        remedy = (
            "The penalty decides the rest, so check the model on held-out data."
            if options.shrinks or options.ridge is not None
            else "It is arbitrary away from the data. Add data, keep fewer states, or regularise with "
            f"{option('shrinkage')}."
        )
        yield f"The model is not identified: {cause}. {remedy}"
        if estimate.count > terms:  # the drift is then still known along the data
            yield from _false_damping(estimate)
        return
    if estimate.noise_held:
        yield (
            "The midpoint likelihood has no maximum on these data, so the noise of some states was held at its limit. "
            f"Use {option('scheme', 'flow')} if the state forgets much in one step, or {option('shrinkage')} if the "
            "record is short."
        )
    if scale_ratio > SCALES_WORTH_A_WARNING:
        yield _scales(scale_ratio)
    if estimate.constraint_cost > CONSTRAINT_COST:
        yield (
            f"The data contradict the energy constraint, which changes the drift by {estimate.constraint_cost:.0%}. "
            "Cubic terms about another origin bring quadratic terms that do not preserve energy. Pass "
            f"{option('constraint', None)}, or move the origin to the system's own."
        )
    yield from _lost_noise(estimate)
    yield from _false_damping(estimate)
    if not options.noisy_observations and diagnostics.suggests_observation_noise:
        assert diagnostics.autocorrelation is not None
        remedy = (
            f"Pass {option('observation_noise', True)}"
            if estimate.kernel is None
            else wording("Use fit_to_observations", "Add --from-observations")
        )
        yield (
            f"Successive residuals are anticorrelated ({diagnostics.autocorrelation.min():.2f}), the mark of "
            f"observation noise, which inflates sigma and the damping. {remedy}."
        )


def _lost_noise(estimate: Estimate) -> Iterator[str]:
    if estimate.observation_sigma is None:
        return
    lost = ((estimate.covariance.diagonal() == 0) & (estimate.observation_sigma > 0)).nonzero()[:, 0].tolist()
    if lost:
        yield (
            "The observation noise hides any noise of the model's own, so sigma is zero in "
            f"state{'s' * (len(lost) > 1)} {', '.join(map(str, lost))} and ensembles may be too narrow. A longer "
            f"record resolves a smaller sigma, and so does a known {option('observation_noise')}."
        )


def _false_damping(estimate: Estimate) -> Iterator[str]:
    share = estimate.diagnostics.false_damping
    if estimate.options.scheme == "euler" and share > FALSE_DAMPING:
        yield (
            f"Forward differences add a false damping of {share:.0%} of the energy turnover, so the model will lose "
            f"variance. Use {option('scheme', 'midpoint')}, unless the data are Euler-Maruyama steps of dt."
        )


def is_identified(estimate: Estimate) -> bool:
    """Whether the data alone determine the coefficients."""
    enough = estimate.count > estimate.support.sum(1).max().item()
    return enough and estimate.condition < SINGULAR and not estimate.redundant


def describe_residuals(estimate: Estimate, names: list[str], correlated: bool) -> Iterator[str]:
    """Yield one line a diagnostic: its worst value, and what would help if that is large."""
    checks = estimate.diagnostics
    dense = estimate.kernel is None
    varying = f"{wording('try', 'in Python, try')} StateDependentNoise" if dense else "a memory's network can scale it"
    closure = wording(f"a closure ({'MLPClosure, DissipativeClosure' if dense else 'ConvClosure'})", "--closure neural")

    def line(label: str, values: Tensor, flagged: bool, advice: str) -> str:
        worst = int(values.abs().argmax())
        return f"  {label:<28}{values[worst]:6.2f} ({names[worst]})  {advice if flagged else 'fine'}"

    if checks.autocorrelation is not None:
        noisy = checks.suggests_observation_noise and not estimate.options.noisy_observations
        otherwise = wording("or calibrate", "--closure memory or --auto")
        advice = f"try {option('scheme', 'flow')} if the sampling is coarse; else more states, {otherwise}"
        if noisy:
            advice = (
                f"try {option('observation_noise', True)}"
                if dense
                else wording("try fit_to_observations", "try --from-observations")
            )
        yield line("autocorrelation", checks.autocorrelation, noisy or checks.suggests_memory, advice)
    advice = f"heavy tails: look for outliers, or {varying}"
    yield line("excess kurtosis", checks.excess_kurtosis, checks.heavy_tailed, advice)
    for label, share, advice in (
        (
            "size explained by the state",
            checks.variance_dependence,
            varying,
        ),
        (
            "mean explained by the state",
            checks.mean_dependence,
            f"try {closure}",
        ),
    ):
        yield line(label, share, checks.matters(share), advice)
    if len(names) > 1 and not correlated:
        yield line(
            "correlation across states",
            checks.cross_correlation,
            checks.suggests_full_noise,
            f"try {option('noise', 'full')}",
        )


def notes_for(scale_ratio: float) -> Iterator[str]:
    """Yield advice that suits some data only: POD coefficients differ in size for good reason."""
    if SCALES_WORTH_A_NOTE < scale_ratio <= SCALES_WORTH_A_WARNING:
        yield _scales(scale_ratio)


def _scales(ratio: float) -> str:
    return (
        f"The states' scales differ by a factor of {ratio:.3g}, so the largest make up all the energy. "
        f"If they are in different units, pass {option('standardize', True)}."
    )
