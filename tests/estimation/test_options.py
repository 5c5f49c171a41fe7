import numpy as np
import pytest

import torch_spopinf as sp


@pytest.mark.parametrize("name", ["bounded", "sparse", "standardize"])
@pytest.mark.parametrize("value", ["no", 0.05, None, np.ones(2)])
def test_a_flag_is_true_or_false(name, value):
    with pytest.raises(sp.SPOpInfError, match=name):
        sp.SPOpInfLayer(2).fit(np.random.default_rng(0).normal(size=(50, 2)).cumsum(0), 0.1, **{name: value})


def test_a_refit_keeps_the_scheme_and_names_a_keyword_that_it_lacks():
    x, layer = sp.systems.lorenz84().sample(seed=0, duration=30), sp.SPOpInfLayer(3)
    first = layer.fit(x, 0.005, scheme="midpoint")
    assert layer.refit(x, 0.005).log_likelihood == first.log_likelihood
    with pytest.raises(sp.SPOpInfError, match="standardize"):
        layer.refit(x, 0.005, standardize=True)
