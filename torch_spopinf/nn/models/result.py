"""What a fit reports."""

from functools import cached_property
from typing import Generic, NamedTuple

import torch
from torch import Tensor

from torch_spopinf._progress import progress
from torch_spopinf._tensors import as_count
from torch_spopinf.errors import SPOpInfError, wording
from torch_spopinf.estimation import findings
from torch_spopinf.estimation.fit import Estimate
from torch_spopinf.estimation.refinements.posterior import Posterior
from torch_spopinf.integration.brownian import Seed, as_generator
from torch_spopinf.nn.models.coefficients import AnyLayer, clone
from torch_spopinf.nn.models.model import equation_names


class StandardErrors(NamedTuple):
    """In the shapes of the layer's operators. Zero where the constraint or the support fixes a coefficient."""

    quadratic: Tensor
    linear: Tensor
    constant: Tensor
    sigma: Tensor


class DrivenStandardErrors(NamedTuple):
    """The same for a layer with inputs or a season."""

    quadratic: Tensor
    linear: Tensor
    constant: Tensor
    sigma: Tensor
    input_operator: Tensor
    bilinear_operator: Tensor
    seasonal_forcing: Tensor
    seasonal_linear: Tensor


class FeatureStandardErrors(NamedTuple):
    """The same for a layer with features. The operators of signals that it lacks are empty."""

    quadratic: Tensor
    linear: Tensor
    constant: Tensor
    sigma: Tensor
    input_operator: Tensor
    bilinear_operator: Tensor
    seasonal_forcing: Tensor
    seasonal_linear: Tensor
    feature_operator: Tensor


AnyStandardErrors = StandardErrors | DrivenStandardErrors | FeatureStandardErrors


class FitResult(Generic[AnyLayer]):
    """What `SPOpInfLayer.fit` returns: the facts of one fit. Later changes to the layer do not alter them.

    Attributes:
        converged: Whether the coefficients settled to the tolerance.
        iterations: The number of iterations that the fit took.
        log_likelihood: The log-density of all the steps of the data under the fitted model.
        constraint_residual: The largest violation of the constraint, relative to the norm of the coefficients.
        condition_number: An estimate for the Gram matrix of the terms, once that is scaled to a unit diagonal.
        identified: Whether the data determine every coefficient.
        solver: ``"direct"`` or ``"cg"``.
        transitions: The number of steps of the data that were used.
        skipped: The number of steps that were left out at gaps.
        observation_sigma: The measurement noise ``(r,)``, or None where it is not modelled.
        likelihood_given_up: For a bounded fit, the log-likelihood lost to the bound; otherwise None.
        warnings: The text of each warning that the fit issued.
    """

    def __init__(
        self, layer: AnyLayer, estimate: Estimate, skipped: int, warnings: list[str], scale_ratio: float
    ) -> None:
        self.converged, self.iterations, _ = estimate.convergence
        self.log_likelihood = estimate.log_likelihood
        self.constraint_residual = layer.constraint_residual()
        self.condition_number = estimate.condition
        self.identified = findings.is_identified(estimate)
        self.solver = estimate.solver
        self.transitions = estimate.count // layer.sites
        self.skipped = skipped
        self.observation_sigma = estimate.observation_sigma
        self.likelihood_given_up = estimate.likelihood_given_up
        self.warnings = warnings
        self._estimate = estimate
        self._scale_ratio = scale_ratio
        self._layer = clone(layer)

    @cached_property
    def stderr(self) -> AnyStandardErrors:
        """The standard errors, as ``.quadratic``, ``.linear``, ``.constant``, ``.sigma`` and any further operators.

        They are computed on first use. They are too small if the residuals are correlated in time, or if
        ``sparse=True`` chose the terms on the same data.
        """
        sigma = self._estimate.covariance.diagonal().sqrt() * self._posterior.sigma_error
        terms = self._layer._terms
        errors = self._posterior.standard_errors()
        autonomous = StandardErrors(*terms.unpack(errors), sigma)
        if terms.library is not None:
            return FeatureStandardErrors(*autonomous, *terms.unpack_driven(errors), errors[:, terms.further])
        return DrivenStandardErrors(*autonomous, *terms.unpack_driven(errors)) if terms.signals else autonomous

    @torch.no_grad()
    def sample(self, n: int, seed: Seed = 0) -> list[AnyLayer]:
        """Draw layers from the posterior distribution of the coefficients and the noise.

        Args:
            n: The number of layers.
            seed: A number or a ``torch.Generator``.

        Returns:
            A list of layers, each of which satisfies the constraint.

        Raises:
            SPOpInfError: If ``bounded=True`` changed the fit, since the posterior is then not Gaussian.
        """
        estimate = self._estimate
        posterior = self._posterior
        layers = []
        generator = as_generator(seed, estimate.coefficients.device)
        with progress("Drawing", as_count(n, "n"), "layer") as bar:
            for _ in range(n):
                change, stretch = posterior.deviation(generator)
                layers.append(layer := clone(self._layer))
                layer._adopt(estimate, estimate.coefficients + change, stretch)
                bar.update()
        return layers

    def summary(self) -> str:
        """Describe the fit.

        Returns:
            A few lines of text. They end with checks of the residuals, and give a remedy for each check that fails.
        """
        estimate = self._estimate
        layer = self._layer
        skipped = f" ({self.skipped:,} skipped at gaps)" if self.skipped else ""
        state = "converged" if self.converged else "NOT converged"
        facts = {
            "transitions": f"{self.transitions:,}{skipped}",
            "iterations": f"{self.iterations}, {state} ({estimate.options.scheme} scheme, {self.solver} solver)",
            "log-likelihood": f"{self.log_likelihood:,.1f}",
            "constraint residual": f"{self.constraint_residual:.1e}",
            "condition number": f"{self.condition_number:.1e}",
        }
        if not estimate.support.all():
            facts["terms kept"] = f"{int(estimate.support.sum()):,} of {estimate.support.numel():,}"
        if self.likelihood_given_up is not None:
            facts["given up for the bound"] = f"{self.likelihood_given_up:,.1f} in log-likelihood"
        if self.observation_sigma is not None:
            facts["observation noise"] = " ".join(f"{value:.3g}" for value in self.observation_sigma.tolist())
        lines = ["Fit", *(f"  {label:<28}{text}" for label, text in facts.items()), "Residuals (worst state)"]
        lines += findings.describe_residuals(estimate, equation_names(layer), layer.noise == "full")
        return "\n".join([*lines, *findings.notes_for(self._scale_ratio)])

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return (
            f"FitResult(converged={self.converged}, iterations={self.iterations}, "
            f"log_likelihood={self.log_likelihood:.6g}, constraint_residual={self.constraint_residual:.1e})"
        )

    @property
    def _posterior(self) -> Posterior:
        if self.likelihood_given_up:
            raise SPOpInfError(
                "This bounded fit lies on the edge of the bounded models, where a Gaussian posterior does not hold. "
                f"Take standard errors and draws from a fit {wording('with bounded=False', 'without --bounded')}."
            )
        return self._estimate.posterior
