"""The benchmark runs, and its contenders agree. Times are never asserted."""

import pytest
import torch

from experiments.benchmark import fits, losses, paths, scale
from experiments.benchmark.timing import Settings, Timing, compare

QUICK = Settings(torch.device("cpu"), quick=True)

pytestmark = pytest.mark.filterwarnings("ignore::torch_spopinf.SPOpInfWarning")


def test_the_fits_agree_with_opinf_pysindy_and_the_dense_algorithm():
    assert fits.main(QUICK).count("Constrained fit") == 6


def test_the_paths_agree_with_diffrax_and_torchsde():
    pytest.importorskip("diffrax", reason="the benchmark extra is not installed")
    assert paths.main(QUICK).count("steps") == 3


@pytest.mark.parametrize("section", [scale.many_modes, scale.long_records, scale.moment_rate, losses.main])
def test_a_scale_section_gives_a_table(section):
    table = section(QUICK)
    assert len(table.splitlines()) > 2
    assert "False" not in table


def test_a_miss_is_marked_and_a_wrong_answer_is_refused():
    ours, theirs = Timing(1, 1, None), Timing(2, 2, None)
    assert "missed" in compare("work", "peer", ours, theirs, target=3, difference=0)[5]
    assert "missed" not in compare("work", "peer", ours, theirs, target=2, difference=0)[5]
    with pytest.raises(AssertionError, match="differs"):
        compare("work", "peer", ours, theirs, target=2, difference=1e-3)
