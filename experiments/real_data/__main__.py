"""Run the whole study of real data."""

from experiments.real_data import automatic, bounded, comparison, convergence, figure, quasi_geostrophic
from experiments.real_data.common import run

SCRIPTS = (automatic, figure, quasi_geostrophic, bounded, convergence, comparison)

if __name__ == "__main__":
    run(__doc__, {script.__name__.rpartition(".")[2]: script.main for script in SCRIPTS})
