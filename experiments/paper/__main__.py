"""Run every experiment of the paper. Figures in parentheses are the paper's."""

from experiments.paper import burgers, constraint_sets, long_run, quasi_geostrophic, recovery, robustness, sensitivity
from experiments.paper.common import run

SCRIPTS = (recovery, long_run, constraint_sets, robustness, sensitivity, burgers, quasi_geostrophic)

if __name__ == "__main__":
    run(__doc__, {script.__name__.rpartition(".")[2]: script.main for script in SCRIPTS})
