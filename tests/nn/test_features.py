"""Further terms: `Monomials` and a user's function, in a layer, a memory, a file and a search."""

import itertools
import json

import numpy as np
import pytest
import torch
from torch import nn

import torch_spopinf as sp
from torch_spopinf.structure.library import products
from torch_spopinf.structure.signals import Signals
from torch_spopinf.structure.terms import Terms

CUBIC = sp.Monomials(3)
pytestmark = pytest.mark.filterwarnings("ignore::torch_spopinf.SPOpInfWarning")


def waves(a):
    return torch.stack([a[:, 0].sin(), (a[:, 0] * a[:, -1]).tanh()], dim=1)


def layer_with(linear, features, operator, sigma=0.3, **keywords):
    dim = len(linear)
    return sp.SPOpInfLayer.from_operators(
        np.zeros((dim,) * 3), linear, sigma=sigma, features=features, feature_operator=operator, **keywords
    )


def van_der_pol():
    return layer_with([[0.0, 1], [-1, 2]], CUBIC, [[0.0, 0, 0, 0], [0, -2, 0, 0]])


def random_layer(features=CUBIC, dim=3, **form):
    torch.manual_seed(0)
    layer = sp.SPOpInfLayer(dim, features=features, **form)
    with torch.no_grad():
        for parameter in layer.parameters(recurse=False):
            parameter.normal_(std=0.1)
    return layer


@pytest.fixture(scope="module")
def x():
    return van_der_pol().simulate([1.0, 0.0], 6000, 0.02, substeps=4, seed=0)


def dense_fit(x, dt, further, scheme, sigma):
    """Solve the optimality conditions for a given noise, with every derivative from autograd."""
    dim = x.shape[1]
    pairs = list(itertools.combinations_with_replacement(range(dim), 2))

    def features(a):
        return torch.cat([torch.stack([a[j] * a[k] for j, k in pairs]), a, further(a[None])[0], a.new_ones(1)])

    values, slopes = (torch.vmap(function)(x) for function in (features, torch.func.jacrev(features)))
    design = values[:-1] if scheme == "euler" else (values[:-1] + values[1:]) / 2
    force = x.diff(dim=0).T @ design / sigma[:, None] ** 2
    force -= 0 if scheme == "euler" else dt * (slopes[:-1] + slopes[1:]).sum(0).T / 4
    normal = torch.block_diag(*(dt * design.T @ design / each**2 for each in sigma))
    triples = list(itertools.combinations_with_replacement(range(dim), 3))
    rows = x.new_zeros(len(triples), *force.shape)
    for i, (n, pair) in itertools.product(range(dim), enumerate(pairs)):
        rows[triples.index(tuple(sorted([i, *pair]))), i, n] = 1
    rows = rows.flatten(1)
    system = torch.cat([torch.cat([normal, rows.T], 1), torch.cat([rows, rows.new_zeros(len(rows), len(rows))], 1)])
    return torch.linalg.solve(system, torch.cat([force.flatten(), rows[:, 0] * 0]))[: force.numel()].view_as(force)


@pytest.mark.parametrize("scheme", ["euler", "midpoint"])
@pytest.mark.parametrize("features", [CUBIC, sp.Monomials([(1, 0, 0), (0, 1, 1, 1)]), waves])
def test_the_fit_is_a_dense_constrained_solve(x, features, scheme):
    x, layer = x[:1500] * torch.tensor([1.0, 0.5]) + 0.4, sp.SPOpInfLayer(2, features=features)
    layer.fit(x, 0.02, scheme=scheme, tol=1e-12)
    found = torch.cat([layer.quadratic[:, [0, 0, 1], [0, 1, 1]], layer.linear, layer.feature_operator], dim=1)
    expected = dense_fit(x, 0.02, features, scheme, layer.sigma.detach())
    tolerance = 1e-5 if features is waves and scheme == "midpoint" else 1e-7  # a function's slopes are differenced
    torch.testing.assert_close(torch.cat([found, layer.constant[:, None]], 1), expected, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("seed", range(3))
def test_every_kind_of_term_agrees_with_autograd_and_its_labels(seed):
    library = products(sp.Monomials([(0, 0, 2), (0, 1, 1, 2)]), 3)
    terms, generator = Terms(3, True, Signals(1, True, 5.0, 1), library), torch.Generator().manual_seed(seed)
    state, signals = torch.randn(2, 3, generator=generator, dtype=torch.float64)
    known = dict(zip(["x", "y", "z", "u", "cos(wt)", "sin(wt)"], [*state, *signals], strict=True))
    for kind in terms.kinds.values():
        slopes = torch.func.jacrev(kind.features)(state, signals)
        torch.testing.assert_close(kind.derivatives(state[None], signals[None])[0], slopes)
    for label, value in zip(terms.labels(list("xyz"), ["u"]), terms.features(state, signals), strict=True):
        factors = [known[name] ** int(power or 1) for name, _, power in (part.partition("^") for part in label.split())]
        assert float(value) == pytest.approx(np.prod(factors))


OSCILLATORS = {
    "van der Pol": van_der_pol,
    "Duffing": lambda: layer_with([[0.0, 1], [1, -0.2]], CUBIC, [[0.0, 0, 0, 0], [-1, 0, 0, 0]]),
    "pendulum": lambda: layer_with([[0.0, 1], [-0.1, -0.1]], waves, [[0.0, 0], [-1, 0]], sigma=0.4),
}


@pytest.mark.parametrize("name", OSCILLATORS)
def test_oscillators_are_recovered_and_false_terms_dropped(name):
    truth = OSCILLATORS[name]()
    x = truth.simulate(torch.ones(16, 2, dtype=torch.float64), 2500, 0.01, substeps=4, seed=0)
    layer = sp.SPOpInfLayer(2, features=truth.features)
    errors = layer.fit(x, 0.01, scheme="midpoint", sparse=True).stderr
    for part in ("quadratic", "linear", "constant", "feature_operator"):
        assert ((getattr(layer, part) - getattr(truth, part)).abs() <= 3 * getattr(errors, part)).all()
        assert getattr(layer, part).ne(0).equal(getattr(truth, part).ne(0))


def test_the_flow_scheme_recovers_a_coarse_record(x):
    midpoint, flow = (sp.SPOpInfLayer(2, features=CUBIC) for _ in range(2))
    midpoint.fit(x[::15], 0.3, scheme="midpoint")
    error = flow.fit(x[::15], 0.3, scheme="flow").stderr.feature_operator[1, 1]
    assert abs(flow.feature_operator[1, 1] + 2) < 3 * error < abs(midpoint.feature_operator[1, 1] + 2)


def test_observation_noise_does_not_bias_the_linear_term_beside_a_cubic():
    truth = layer_with([[1.0]], CUBIC, [[-1.0]], sigma=0.7)
    x = truth.simulate(torch.ones(256, 1, dtype=torch.float64), 4000, 0.02, substeps=4, seed=0)
    noisy = x + 0.15 * torch.randn(x.shape, generator=torch.Generator().manual_seed(1), dtype=x.dtype)
    layer = sp.SPOpInfLayer(1, features=CUBIC)
    layer.fit(noisy, 0.02, scheme="midpoint", observation_noise=True)
    assert (-layer.linear / layer.feature_operator).item() == pytest.approx(1, abs=0.025)  # uncorrected: 1.07


def test_shrinkage_and_support_reach_the_features(x):
    free, shrunk = (sp.SPOpInfLayer(2, features=CUBIC) for _ in range(2))
    free.fit(x, 0.02), shrunk.fit(x, 0.02, shrinkage=1e7)
    assert shrunk.feature_operator.norm() < 0.01 * free.feature_operator.norm()
    mask = van_der_pol().feature_operator != 0
    masked = sp.SPOpInfLayer(2, features=CUBIC, support={"feature_operator": mask}, constant=False)
    masked.fit(x, 0.02, scheme="midpoint")
    assert masked.feature_operator.ne(0).equal(mask) and "a0^2 a1) dt" in masked.equations()


@pytest.mark.parametrize("members", [1, 9])
@pytest.mark.parametrize("memory", [False, True])
def test_kernels_agree_with_torch_in_paths_and_gradients(members, memory):
    features = sp.Monomials([(0, 0, 1), (1, 1, 1, 2), (2, 2, 2)])
    model, u = random_layer(features, inputs=1, bilinear=True), torch.linspace(-1, 1, 400).double()[:, None]
    x = torch.randn(400, 3, dtype=torch.float64).cumsum(0) / 20
    if memory:
        model = sp.MemoryModel(model.requires_grad_(), [1, 3], feature_steps=2)
        model.layer.fitted.fill_(True)
        assert model.fit(x, 0.05, u=u).feature_weights.abs().min() > 0

    def run(stepper):
        model.stepper, history = stepper, x[:4].clone().requires_grad_()
        path = model.forecast(history, 6, members, dt=0.05, u=u[:10], seed=0, differentiable=True)
        return path, *torch.autograd.grad(path.sin().sum(), [history, *model.parameters()], materialize_grads=True)

    for compiled, expected in zip(run("auto"), run("torch"), strict=True):
        torch.testing.assert_close(compiled, expected)
    assert model._compiled() is not None


def test_a_memory_takes_features_only_where_they_help(x):
    hidden = sp.MemoryModel(sp.SPOpInfLayer(1, features=CUBIC))
    duffing = layer_with([[0.0, 1], [-1, -0.3]], CUBIC, [[0.0, 0, 0, 0], [-2, 0, 0, 0]], sigma=[0, 1.0])
    assert hidden.fit(duffing.simulate([0.0, 0], 5000, 0.2, 4, seed=0)[:, :1], 0.2).feature_steps > 0
    assert sp.MemoryModel(sp.SPOpInfLayer(2, features=CUBIC)).fit(x, 0.02).feature_steps == 0
    fresh = sp.MemoryModel(sp.SPOpInfLayer(1, features=CUBIC))
    fresh.load_state_dict(hidden.state_dict())
    assert fresh.simulate([0.5], 9, seed=0).equal(hidden.simulate([0.5], 9, seed=0))


@pytest.mark.parametrize("features", [CUBIC, sp.Monomials([(0, 1, 1)]), waves])
def test_files_hold_monomials_and_ask_for_a_function(tmp_path, x, features):
    model = sp.MemoryModel(sp.SPOpInfLayer(2, features=features), 2, feature_steps=2).fit(x, 0.02)
    model.save(path := tmp_path / "model.safetensors")
    if features is waves:
        with pytest.raises(sp.ModelFileError, match="features="):
            sp.load(path)
        with pytest.warns(sp.SPOpInfWarning, match="other values"):
            sp.load(path, features=lambda a: waves(2 * a))
    loaded = sp.load(path, features=waves if features is waves else None)
    assert loaded.forecast(x, 5, seed=0).equal(model.forecast(x, 5, seed=0))


@pytest.mark.parametrize("features", [CUBIC, pytest.param(waves, marks=pytest.mark.slow)])
def test_an_onnx_step_has_the_features(tmp_path, x, features):
    runtime = pytest.importorskip("onnxruntime")
    layer = random_layer(features, dim=2)
    sp.export(layer, tmp_path / "step.onnx", dt=0.1, substeps=1)
    given = {"state": x[:3].numpy(), "increments": np.zeros((1, 3, 2))}
    (found,) = runtime.InferenceSession(tmp_path / "step.onnx").run(None, given)
    np.testing.assert_allclose(found, layer.simulate(x[:3], 1, 0.1, increments=given["increments"])[1], atol=1e-6)


def test_exported_arrays_give_the_drift(tmp_path, x):
    sp.export(layer := van_der_pol(), tmp_path / "layer.npz")
    arrays, a = np.load(tmp_path / "layer.npz"), x[77].numpy()
    drift = arrays["linear"] @ a + arrays["feature_operator"] @ (a ** arrays["feature_exponents"]).prod(1)
    np.testing.assert_allclose(drift, layer(a).detach())


GROWING, DAMPED = [[1.0, -2], [2, 1]], [[-1.0, -2], [2, -1]]
CERTIFIED = {
    "Stuart-Landau": (GROWING, [[-1.0, 3, -1, 3], [-3, -1, -3, -1]]),
    "each state alone": (GROWING, [[-1.0, 0, 0, 0], [0, 0, 0, -0.2]]),
    "one state, beside a linear damping": (DAMPED, [[-1.0, 0, 0, 0], [0, 0, 0, 0]]),
}


@pytest.mark.parametrize("name", CERTIFIED)
def test_a_dissipative_cubic_has_a_ball_that_paths_approach_at_its_rate(name):
    linear, operator = CERTIFIED[name]
    layer = layer_with(linear, CUBIC, operator, constant=[0.5, 0])
    ball, angles = layer.certificate(), torch.linspace(0, 6.3, 500, dtype=torch.float64)
    assert layer.boundedness().bounded and ball.rate > 0 and ball.radius < 4
    for distance in ball.radius * torch.tensor([1, 1.1, 2, 30]).double():
        directions = torch.stack([angles.cos(), angles.sin()], dim=1)
        speeds = (layer(ball.center + distance * directions) * directions).sum(1)
        assert (speeds <= 1e-9 - ball.rate * (distance - ball.radius)).all()


@pytest.mark.parametrize("seed", range(8))
def test_no_certificate_is_false(seed):
    torch.manual_seed(seed)
    quadratic, operator = torch.randn(3, 3, 3).double(), 0.2 * torch.randn(3, 10).double()
    operator[[0, 1, 2], [0, 6, 9]] -= 1
    keywords = {"features": CUBIC, "feature_operator": operator, "constraint": None}
    layer = sp.SPOpInfLayer.from_operators(quadratic, torch.randn(3, 3), torch.randn(3), **keywords)
    directions = nn.functional.normalize(torch.randn(20_000, 3).double())
    damping = -((CUBIC(directions) @ operator.T) * directions).sum(1).max()
    ball = layer.certificate()
    assert ball is not None or damping < 0.02  # in three states, every positive quartic is a sum of squares
    assert ball is None or (damping > 0 and ((layer(ball.radius * directions) * directions).sum(1) <= 0).all())


@pytest.mark.parametrize("features", [sp.Monomials([(0, 0, 0)]), sp.Monomials([(0,) * 4]), lambda a: a[:, :1] ** 3])
def test_nothing_is_claimed_where_the_features_may_add_energy(features, x):
    layer = layer_with(DAMPED, features, [[1e-3], [0]])
    assert layer.certificate() is None and sp.analysis.second_moment_bound(layer) == np.inf
    for model in (layer, sp.HybridSDE(layer, sp.MLPClosure(2)), sp.MemoryModel(layer, 1).fit(x, 0.02)):
        assert not model.boundedness().bounded
    with pytest.raises(sp.ConstraintError, match="bounded"):
        layer.fit(x, 0.02, bounded=True)


def test_calibration_may_leave_the_origin_unstable_under_a_damping_cubic():
    truth = layer_with(GROWING, CUBIC, [[-1.0, 0, -1, 0], [0, -1, 0, -1]], sigma=0.1)
    layer = layer_with(DAMPED, CUBIC, truth.feature_operator.detach(), sigma=0.1)
    outcome = sp.calibrate(layer, truth.simulate([1.0, 0], 2000, 0.05, seed=0), 0.05, rounds=600)
    assert outcome.after.faithful and layer.linear.trace() > 0 and layer.boundedness().bounded


@pytest.mark.slow
def test_autofit_keeps_features_only_if_they_help(x):
    assert sp.autofit(x[::4], 0.08, features=CUBIC).feature_operator[1, 1].item() == pytest.approx(-2, abs=0.2)
    plain = sp.SPOpInfLayer.from_operators(np.zeros((2, 2, 2)), DAMPED, sigma=1).simulate(
        [0.0, 0], 1200, 0.1, 4, seed=0
    )
    model = sp.autofit(plain, 0.1, features=CUBIC)
    assert model.features is None and "features were left out" in model.notes


def test_the_command_fits_cubic_terms(tmp_path, x, capsys):
    from torch_spopinf.cli import main

    np.save(tmp_path / "x.npy", x)
    flags = ["--dt", "0.02", "--cubic", "--scheme", "midpoint", "--stderr", "--json"]
    main(["fit", str(tmp_path / "x.npy"), *flags, "--out", str(tmp_path / "model.safetensors")])
    facts = json.loads(capsys.readouterr().out)
    assert facts["feature_names"][1] == "a0^2 a1"
    assert abs(facts["feature_operator"][1][1] + 2) < 3 * facts["stderr"]["feature_operator"][1][1]


@pytest.mark.parametrize("features", [CUBIC, waves])
def test_the_training_likelihood_is_that_of_the_fit(x, features):
    from torch_spopinf.training import Likelihood, TrajectoryDataModule

    layer = sp.SPOpInfLayer(2, features=features)
    result = layer.fit(x[:600], 0.02, scheme="midpoint")
    data = TrajectoryDataModule(x[:600], 0.02, validation=0, batch_size=599)
    data.setup()
    loss = Likelihood("midpoint").eval()(layer, next(iter(data.train_dataloader())))
    assert -2 * 599 * loss.item() == pytest.approx(result.log_likelihood, rel=1e-6)


def train(model, x, **keywords):
    from lightning.pytorch import Trainer

    from torch_spopinf.training import ClosureModule, TrajectoryDataModule

    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    module = ClosureModule(model, "likelihood", keep="last", compare=False, **keywords)
    Trainer(max_steps=3, accelerator="cpu", **quiet).fit(module, TrajectoryDataModule(x, 0.02))


@pytest.mark.parametrize("mode", [None, "gradient"])
def test_beside_a_network_features_train_only_on_request(x, mode):
    layer = sp.SPOpInfLayer(2, features=CUBIC)
    layer.fit(x, 0.02)
    linear, further = layer.linear.detach(), layer.feature_operator.detach()
    train(sp.HybridSDE(layer, sp.MLPClosure(2)), x, layer_mode=mode)
    assert layer.feature_operator.equal(further) == (mode is None) and not layer.linear.equal(linear)


def test_a_known_drift_that_learns_beside_a_network_gets_a_warning(x):
    with pytest.warns(sp.SPOpInfWarning, match="split between the two is not identified"):
        train(sp.HybridSDE(sp.SPOpInfLayer(2, known_drift=nn.Linear(2, 2)), sp.MLPClosure(2)), x)


BAD = {
    "degrees from 3": lambda: sp.Monomials(2),
    "0-based factors": lambda: sp.Monomials((0, 0, 1)),
    "List each once": lambda: sp.Monomials([(0, 0, 1), (1, 0, 0)]),
    "there are 2 states": lambda: sp.SPOpInfLayer(2, features=sp.Monomials([(0, 1, 2)])),
    "List those that matter": lambda: sp.SPOpInfLayer(60, features=sp.Monomials(12)),
    "Pass Monomials": lambda: sp.SPOpInfLayer(2, features=3),
    "a row for each state": lambda: sp.SPOpInfLayer(2, features=lambda a: a[:, 0]),
    "that has a name": lambda: sp.SPOpInfLayer(2, features=waves, feature_names=["one"])(torch.ones(2)),
    "NaN or infinite": lambda: sp.SPOpInfLayer(1, features=torch.log).fit(np.sin(np.arange(50.0)), 0.1),
    "go together": lambda: layer_with(DAMPED, CUBIC, None),
    "needs a base with features": lambda: sp.MemoryModel(sp.SPOpInfLayer(1), feature_steps=1),
}


@pytest.mark.parametrize("words", BAD)
def test_bad_features_are_refused(words):
    with pytest.raises(sp.SPOpInfError, match=words):
        BAD[words]()
