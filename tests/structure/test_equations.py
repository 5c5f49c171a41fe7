import re

import numpy as np
import pytest

import torch_spopinf as sp
from tests import reference as ref


def test_a_short_model_reads_as_it_would_be_written():
    quadratic = np.zeros((2, 2, 2))
    quadratic[0, 1, 1], quadratic[1, 1, 0] = -1, 1
    layer = sp.SPOpInfLayer.from_operators(quadratic, [[-0.25, 0], [0, 0]], [2, 0], [0.5, 0], known_drift=[0, 1])
    layer.names = ["u", "v"]
    assert layer.equations() == "d u = (2 - 0.25 u - 1 v^2) dt + 0.5 dW0\nd v = (1 + 1 u v) dt"


def test_the_text_of_a_long_model_evaluates_to_its_drift():
    layer, a = ref.true_layer(5), np.random.default_rng(0).normal(size=5)
    text = layer.equations(digits=15)
    assert max(map(len, text.splitlines())) <= 120
    drifts = re.findall(r"\((.*?)\) dt", text.replace("\n", " "))
    formulas = [re.sub(r" a(\d)", r"*a[\1]", drift).replace("^", "**") for drift in drifts]
    assert ref.distance([eval(formula, {"a": a}) for formula in formulas], layer(a)) < 1e-13


def test_a_known_function_is_named():
    assert "known[1]" in sp.SPOpInfLayer(2, known_drift=lambda a: a).equations()


@pytest.mark.parametrize("names", [["u"], ["u", "v", "w"]])
def test_names_must_be_one_a_state(names):
    layer = sp.SPOpInfLayer(2)
    layer.names = names
    with pytest.raises(sp.SPOpInfError, match="one name a state"):
        layer.equations()
