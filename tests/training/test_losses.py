import math

import pytest
import torch
from torch import nn

import torch_spopinf as sp
from torch_spopinf.structure.signals import Drive
from torch_spopinf.training import EnergyScore, Likelihood, LongRunStatistics, TrajectoryDataModule, Windows
from torch_spopinf.training.windows import DrivenWindows

pytestmark = pytest.mark.filterwarnings("ignore::torch_spopinf.SPOpInfWarning")


def whole(x, dt=0.01, **options):
    return next(iter(TrajectoryDataModule(x, dt, batch_size=10**6, validation=0, **options).train_dataloader()))


def relaxation(rate=1.0, sigma=1.0, forcing=0.0):
    return sp.SPOpInfLayer.from_operators(torch.zeros(1, 1, 1), [[-rate]], [forcing], sigma)


@pytest.mark.parametrize("scheme", ["euler", "midpoint"])
@pytest.mark.parametrize("noise", ["diagonal", "full"])
def test_the_closed_form_fit_is_the_minimum_of_the_likelihood(x, scheme, noise):
    t = (0.01 + 0.002 * torch.rand(len(x), dtype=torch.float64)).cumsum(0)
    layer, closure = sp.SPOpInfLayer(3, noise=noise), lambda a: -0.9 * a**3
    layer.refit(x, t=t, closure=closure, scheme=scheme, tol=1e-12)
    Likelihood(scheme)(sp.HybridSDE(layer, closure), whole(x, None, t=t)).backward()
    assert max(parameter.grad.abs().max() for parameter in layer.parameters()) < 1e-6


@pytest.mark.parametrize("noise", ["diagonal", "full"])
def test_the_likelihood_is_the_gaussian_density_of_a_step(x, hybrid, noise):
    model, batch = hybrid(diffusion=True, noise=noise), whole(x)
    model.layer.fit(x, 0.01)
    nn.init.normal_(model.diffusion.layers[-1].weight)
    start, end = batch.states
    factor = model.g(0, start)
    density = torch.distributions.MultivariateNormal(start + 0.01 * model(start), 0.01 * factor @ factor.mT)
    torch.testing.assert_close(Likelihood()(model, batch), -density.log_prob(end).mean() / 3)


def test_the_midpoint_likelihood_holds_the_divergence_of_the_whole_drift(x):
    layer = sp.SPOpInfLayer.from_operators(torch.zeros(3, 3, 3), -2 * torch.eye(3), sigma=1.0, known_drift=torch.sin)
    model, batch = sp.HybridSDE(layer, lambda a: -(a**3)), whole(x)
    states = batch.states
    residual = states[1] - states[0] - 0.01 * model(states).mean(0)
    divergence = (-2 + states.cos() - 3 * states**2).mean()
    expected = residual.square().mean() / 0.02 + math.log(2 * math.pi * 0.01) / 2 + 0.01 * divergence / 2
    torch.testing.assert_close(Likelihood("midpoint")(model, batch), expected)
    with torch.inference_mode():
        torch.testing.assert_close(Likelihood("midpoint")(model, whole(x)), expected)


def test_probes_estimate_the_divergence_in_training_only(x):
    model, batch = sp.HybridSDE(sp.systems.lorenz84(sigma=0.5).model, lambda a: -(a**3)), whole(x)
    exact, probed = Likelihood("midpoint")(model, batch), Likelihood("midpoint", probes=4)
    assert 0 < abs(probed(model, batch) - exact) < 3e-4  # the whole term is 0.01
    assert probed.eval()(model, batch) == exact


def closed(kind=sp.MLPClosure, **arguments):
    closure = kind(3, 8, dtype=torch.float64).normalize(0, [0.5, 1, 2], [0.5, 1, 2])
    nn.init.normal_(closure.layers[-1].weight)
    return sp.HybridSDE(sp.SPOpInfLayer(3, **arguments), closure)


@pytest.mark.parametrize("kind", [sp.MLPClosure, sp.DissipativeClosure])
@pytest.mark.parametrize(("window", "period"), [(2, None), (3, None), (4, 1.0)])
def test_the_default_probe_is_exact_on_average_over_the_order_of_a_batch(kind, window, period):
    model, states = closed(kind, period=period), torch.randn(1, 16, 3, dtype=torch.float64).expand(window, -1, -1)
    times = Drive(times=states.new_zeros(window, 16))

    def outcome(loss, shift=0):
        batch = DrivenWindows(
            states.roll(shift, 1), states.new_full((window - 1, 16), 0.01), states[0, 0], torch.eye(3), times
        )
        value = loss(model, batch)
        return torch.cat([value[None], torch.autograd.grad(value, model.closure.layers[0].weight)[0].flatten()])

    probed = torch.stack([outcome(Likelihood("midpoint"), shift) for shift in range(4)])
    exact = outcome(Likelihood("midpoint", probes="exact"))
    torch.testing.assert_close(probed.mean(0), exact, rtol=0, atol=1e-12)
    assert not probed[0].equal(exact) and probed[0].equal(outcome(Likelihood("midpoint")))
    assert outcome(Likelihood("midpoint").eval()).equal(exact)


def test_the_default_probe_is_close_along_a_trajectory_and_left_out_of_a_small_batch(x):
    model, probed, exact = closed(), Likelihood("midpoint"), Likelihood("midpoint", probes="exact")
    large, small = whole(x), whole(x[:8, 0])
    assert 0 < abs(probed(model, large) - exact(model, large)) < 2e-4
    assert probed(model, small) == exact(model, small)
    with pytest.raises(sp.SPOpInfError, match="exact"):
        Likelihood("midpoint", probes="all")


def test_the_default_probe_keeps_the_loss_bounded():
    model, states = closed(), torch.zeros(2, 16, 3, dtype=torch.float64)
    for layer in model.closure.layers:  # steep at the origin, and zero there
        layer.weight.data *= 1e4
        layer.bias.data.zero_()
    batch = Windows(states, states.new_ones(1, 16), states[0, 0], torch.eye(3))
    assert Likelihood("midpoint")(model, batch) > Likelihood()(model, batch) - 1


@pytest.mark.parametrize("members", [2, 5])
def test_the_energy_score_of_a_gaussian_forecast_is_its_crps(members):
    dt = 0.5 + torch.rand(1, 20_000, dtype=torch.float64)
    ends = dt.sqrt() * torch.randn_like(dt)
    batch = Windows(torch.cat([0 * ends, ends])[..., None], dt, dt.new_zeros(1), dt.new_ones(1, 1))
    for sigma in (0.5, 1.0, 2.0):
        score = EnergyScore(1, members, starts=20_000, substeps=2)(relaxation(0, sigma), batch)
        crps = dt.sqrt().mean() * (math.sqrt(2 * (1 + sigma**2)) - sigma) / math.sqrt(math.pi)
        assert score.item() == pytest.approx(float(crps / ends.square().mean().sqrt()), rel=0.03)


def test_the_statistics_loss_measures_the_long_run_and_not_the_horizon():
    states = torch.randn(2, 64, 1, dtype=torch.float64)
    batch = Windows(states, states.new_full((1, 64), 0.02), states.new_zeros(1), states.new_ones(1, 1))
    model, loss = relaxation(1, math.sqrt(2), forcing=1), LongRunStatistics(4, 4000, method="euler")
    with torch.no_grad():
        values = [loss(model, batch) for _ in range(70)]
    assert values[0] < 1 and values[-1] == pytest.approx(2, rel=0.15)  # mean and second moment are each 1 too high


def test_the_long_run_is_not_slowed_by_finely_sampled_data():
    states = torch.randn(64, 1, dtype=torch.float64) + torch.tensor([0, 1e-6])[:, None, None]
    batch = Windows(states, states.new_full((1, 64), 1e-6), states.new_zeros(1), states.new_ones(1, 1))
    model = relaxation(1, math.sqrt(2), forcing=1)
    with torch.no_grad():
        assert (
            LongRunStatistics(32, 1000)(model, batch) > 1.5 > 0.2 > LongRunStatistics(32, 1000, dt=1e-6)(model, batch)
        )


@pytest.mark.parametrize("loss", [EnergyScore(8, 2), LongRunStatistics(8, 16)])
def test_diverged_rollouts_are_counted_and_leave_the_gradient_finite(loss):
    layer = sp.SPOpInfLayer.from_operators([[[1.0]]], [[-1.0]], sigma=1e-3, constraint=None)
    model = sp.HybridSDE(layer, sp.MLPClosure(1, 4), sp.StateDependentNoise(1, 4))
    states = torch.tensor([0.1, 0.2, 0.3, 900.0], dtype=torch.float64).expand(9, -1)[..., None]
    value = loss(model, Windows(states, states.new_full((8, 4), 0.3), states.new_zeros(1), states.new_ones(1, 1)))
    gradients = torch.autograd.grad(
        value, [layer.raw_linear, *model.closure.parameters(), *model.diffusion.parameters()]
    )
    assert value.isfinite() and all(gradient.isfinite().all() for gradient in gradients) and gradients[0].any()
    assert loss.diverged == 2 if isinstance(loss, EnergyScore) else loss.diverged >= 4


@pytest.mark.parametrize("loss", [Likelihood("midpoint", probes=1), EnergyScore(2), LongRunStatistics(1)])
def test_losses_ignore_the_default_device(x, hybrid, loss):
    model, batch = hybrid(diffusion=True, noise="full"), whole(x[:9], window=3)
    with torch.device("meta"):
        assert loss(model, batch).isfinite()


def test_the_midpoint_loss_does_not_pay_for_damping_that_the_noise_absorbs():
    batch = whole(torch.randn(2000, 1, dtype=torch.float64), 1.0)
    losses = [Likelihood("midpoint")(relaxation(rate, (2 + rate**2 / 2) ** 0.5), batch) for rate in (0.5, 2, 20, 2000)]
    assert min(losses) == losses[1]  # the rate at which a midpoint step is white noise


@pytest.mark.parametrize("probes", [None, 2])
def test_the_midpoint_loss_is_bounded_for_a_closure_of_any_steepness(probes):
    batch = whole(torch.randint(-3, 4, (200, 1)).double(), 1.0)
    steep = sp.HybridSDE(relaxation(0, 3.0), lambda a: -1e9 * (a - a.round()))  # zero at every snapshot
    assert Likelihood("midpoint", probes=probes)(steep, batch) > Likelihood()(steep, batch) - 1


def test_the_statistics_loss_does_not_reward_halves_that_err_in_opposite_ways():
    states = torch.tensor([0.0, 0, 30, 30], dtype=torch.float64).expand(2, -1)[..., None]
    batch = Windows(states, states.new_ones(1, 4), states.new_zeros(1), states.new_ones(1, 1))
    assert LongRunStatistics(1, 4)(relaxation(0, 0.0), batch) >= -1
