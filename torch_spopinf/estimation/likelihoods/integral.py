"""The likelihood of the integral scheme: least squares on windows of several steps, for records without noise.

`quadrature` has the windows. There is no term for the divergence, as the midpoint scheme has, so the scheme is biased
on a record that is driven by noise.
"""

from torch import Tensor

from torch_spopinf.estimation.likelihoods.regression import Regression
from torch_spopinf.structure.constraints import EnergyConstraint

MOST_NOISE = 1e4  # times an equation's own response, for a state that has next to none of the energy


class Integral(Regression):
    """The residuals are errors of the model, so all the equations count alike in the norm of the energy.

    Weighing each equation by its own residual would make the best ones still better, and the constraint would pass
    their misfit on to the others. In a truncated model that spoils the last modes, and through them the forecasts.
    """

    def weighting(self) -> Tensor:
        covariance = super().weighting()
        if not isinstance(self.problem.model.constraint, EnergyConstraint):
            return covariance  # nothing then says how the states compare
        energy = self.problem.energy.diagonal()
        level = (energy * covariance.diagonal()).mean()
        return (level / energy).clamp(self.noise_floor(), MOST_NOISE * self.power).diag()
