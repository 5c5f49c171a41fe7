"""Every pair of options either works, with the constraint exact, or refuses and leaves the layer alone."""

from itertools import combinations

import numpy as np
import pytest

import torch_spopinf as sp
from tests import reference as ref

pytestmark = ref.QUIET

SUPPORT = np.ones((3, 10), bool)
SUPPORT[[0, 1, 2], [3, 8, 9]] = False
# Choices within one group exclude each other.
GROUPS = {
    "scheme": ["midpoint", "flow"],
    "constraint": ref.KINDS[1:],
    "known_drift": ["known vector", "known function"],
    "solver": ["direct", "cg"],
    "data": ["several trajectories", "pairs", "uneven"],
    "penalty": ["ridge", "shrinkage"],
    **{name: [name] for name in ("full noise", "support", "no constant")},
    **{name: [name] for name in ("bounded", "sparse", "observation_noise", "standardize")},
}
PAIRS = [(a, b) for one, other in combinations(GROUPS.values(), 2) for a in one for b in other]
REFUSED = {
    "flow": ["cg", "observation_noise"],
    "bounded": ["cg", "excluded", "linear", "none", "known function"],
    "standardize": ["diagonal weight", "full weight", "linear"],
    "observation_noise": ["pairs"],
}


def prepare(chosen):
    """Return a layer, the keywords of its fit, and the rows that the fit must keep."""
    x = ref.record(3, 30, members=20)
    constraint, rows = ref.constraint(next((kind for kind in ref.KINDS if kind in chosen), "energy"), 3)
    known = {"known vector": [0.5, 0.0, -1.0], "known function": lambda a: -0.2 * a.tanh()}
    layer = sp.SPOpInfLayer(
        3,
        constraint,
        constant="no constant" not in chosen,
        known_drift=next((known[name] for name in chosen if name in known), None),
        noise="full" if "full noise" in chosen else "diagonal",
        support=ref.operators(SUPPORT) if "support" in chosen else None,
    )
    keywords = {"x": x, "dt": ref.DT, "tol": 1e-5}
    for name in chosen:
        keywords |= {group: name for group in ("scheme", "solver") if name in GROUPS[group]}
        keywords |= {name: True} if name in ("bounded", "sparse", "observation_noise", "standardize") else {}
        keywords |= {name: 0.5} if name in GROUPS["penalty"] else {}
    starts = x[:-1].reshape(-1, 3)
    if "several trajectories" in chosen:
        keywords["x"] = [x[:11], *x[10:].swapaxes(0, 1)]
    if "pairs" in chosen:
        keywords |= {"x": sp.Transitions(starts, x[1:].reshape(-1, 3), ref.DT), "dt": None}
    if "uneven" in chosen:
        keywords |= {"t": ref.DT * (np.arange(31) + 0.1 * np.sin(np.arange(31))), "dt": None}
    if "standardize" in chosen and constraint is not None:
        rows = ref.energy_rows(3, np.diag(1 / starts.var(0)), getattr(constraint, "exclude", ()))
    return layer, keywords, rows


@pytest.mark.parametrize("chosen", PAIRS, ids=" + ".join)
def test_pair(chosen):
    layer, keywords, rows = prepare(chosen)
    if any(b in REFUSED.get(a, ()) for a, b in (chosen, chosen[::-1])):
        before = ref.snapshot(layer)
        with pytest.raises(sp.SPOpInfError, match=r"\. (Use|Leave|Give|Pass) "):
            layer.fit(**keywords)
        assert ref.snapshot(layer) == before
        return
    result = layer.fit(**keywords)
    theta = ref.flat(layer)
    assert result.converged
    assert result.constraint_residual < 1e-14
    assert ref.violation(rows, theta) < 1e-14
    assert ref.distance(layer.sigma, ref.truth(3)[1]) < 0.2
    assert "support" not in chosen or not theta[~SUPPORT].any()
    assert "no constant" not in chosen or not theta[:, -1].any()
    assert "bounded" not in chosen or layer.certificate() is not None
    if not result.likelihood_given_up:
        assert np.isfinite(ref.flat(result.stderr)).all()
        assert ref.violation(rows, ref.flat(result.sample(1)[0])) < 1e-14
