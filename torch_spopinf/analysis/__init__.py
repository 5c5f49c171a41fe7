"""Judging a model: forecast scores, long-run statistics, errors against a truth, the energy budget, and plots."""

from torch_spopinf.analysis.accuracy import operator_errors, path_error
from torch_spopinf.analysis.climate import climate_errors
from torch_spopinf.analysis.energy import energy_budget, energy_residual, second_moment_bound
from torch_spopinf.analysis.plots import (
    plot_autocorrelation,
    plot_density,
    plot_eddy_viscosity,
    plot_field,
    plot_joint_density,
    plot_series,
    plot_spectrum,
)
from torch_spopinf.analysis.scores import crps, energy_score
from torch_spopinf.analysis.spectra import spectrum, wavenumber_spectrum
from torch_spopinf.analysis.statistics import (
    autocorrelation,
    correlation_time,
    density,
    joint_density,
    moments,
    statistic_errors,
)
from torch_spopinf.analysis.turbulence import energy_transfer, kinetic_energy_spectrum, time_to_correlation

__all__ = [
    "autocorrelation",
    "climate_errors",
    "correlation_time",
    "crps",
    "density",
    "energy_budget",
    "energy_residual",
    "energy_score",
    "energy_transfer",
    "joint_density",
    "kinetic_energy_spectrum",
    "moments",
    "operator_errors",
    "path_error",
    "plot_autocorrelation",
    "plot_density",
    "plot_eddy_viscosity",
    "plot_field",
    "plot_joint_density",
    "plot_series",
    "plot_spectrum",
    "second_moment_bound",
    "spectrum",
    "statistic_errors",
    "time_to_correlation",
    "wavenumber_spectrum",
]
