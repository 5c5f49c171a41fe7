import pytest

from experiments.inputs import enso, parameters, silverbox
from experiments.inputs.common import Study

pytestmark = [
    pytest.mark.filterwarnings("ignore::torch_spopinf.SPOpInfWarning"),
    pytest.mark.filterwarnings("ignore:::XRO"),
]


@pytest.mark.parametrize(("script", "peer"), [(enso, "XRO"), (silverbox, "scipy"), (parameters, "opinf")])
@pytest.mark.study
def test_the_quick_mode_fills_every_table(script, peer, public_data, tmp_path, monkeypatch):
    pytest.importorskip(peer)
    monkeypatch.setenv("SPOPINF_OUTPUTS", str(tmp_path))
    assert all("|---" in table and "– |" not in table for table in script.sections(Study(public_data, True)).values())


@pytest.mark.study
def test_lorenz96_is_right_at_new_forcings():
    assert all(abs(mean) < 3 and abs(variance) < 3 for _, _, mean, _, variance in parameters.lorenz96(quick=False))
