import numpy as np
import pytest

import torch_spopinf as sp


@pytest.mark.parametrize("name", ["bounded", "sparse", "standardize"])
@pytest.mark.parametrize("value", ["no", 0.05, None, np.ones(2)])
def test_a_flag_is_true_or_false(name, value):
    with pytest.raises(sp.SPOpInfError, match=name):
        sp.SPOpInfLayer(2).fit(np.random.default_rng(0).normal(size=(50, 2)).cumsum(0), 0.1, **{name: value})
