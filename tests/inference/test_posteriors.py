import numpy as np
import pytest
import torch

import torchhalo as th
from tests import closed_form
from tests.helpers import mock_columns, tensor

WINDOW = th.RadialWindow(30, 300)
MODEL = th.HaloModel(selection=WINDOW, rigid=True)


def test_the_map_is_the_maximum_of_the_grid():
    tracers = th.Tracers(**mock_columns(0, 5))
    grid, fit = MODEL.posterior_grid(tracers, size=101), MODEL.fit(tracers)
    step = torch.stack([grid.lg_m200.diff()[:, 0], grid.lg_c.diff()[:, 0]], -1)
    assert ((grid.maximum - fit.params).abs() < step).all()
    assert (MODEL.log_prob(grid.maximum, tracers) <= fit.log_prob + 1e-6).all()
    assert grid.probability.sum((1, 2)) == pytest.approx([1] * 5)


@pytest.mark.parametrize("prior", ["mc", "flat"])
def test_intervals_agree_with_a_fixed_fine_grid(prior):
    model, tracers = (
        th.HaloModel(selection=WINDOW, prior=prior, rigid=True),
        th.mock_tracers(MODEL, [12.0], n_tracers=5),
    )
    axes = tensor(np.linspace(10.5, 14, 351)), tensor(np.linspace(0, 2, 101))
    density = (
        model.log_prob(torch.cartesian_prod(*axes)[:, None], tracers).view(351, 101).exp().numpy()
    )
    grid = model.posterior_grid(tracers)
    for k, name in enumerate(("lg_m200", "lg_c")):
        marginal = np.trapezoid(density, axis=1 - k)
        cumulative = np.append(0, (marginal[1:] + marginal[:-1]).cumsum())
        expected = np.interp([0.1587, 0.5, 0.8413], cumulative / cumulative[-1], axes[k])
        assert [float(x) for x in grid.interval(name)] == pytest.approx(expected, abs=5e-3)


@pytest.mark.parametrize("centre", [None, th.MovingCentre()])
def test_with_many_tracers_the_grid_is_the_laplace_gaussian(centre):
    model, tracers = (
        th.HaloModel(selection=WINDOW, centre=centre, rigid=True),
        th.Tracers(**mock_columns(2, 1, 600)),
    )
    fit, grid = model.fit(tracers), model.posterior_grid(tracers, size=25)
    low, _, high = grid.interval("lg_m200")
    assert (high - low) / 2 == pytest.approx(fit.lg_m200_err, rel=0.05)
    for band in ("enclosed_mass_band", "density_band"):
        exact, laplace = (torch.stack(getattr(x, band)([50, 200])).numpy() for x in (grid, fit))
        assert exact == pytest.approx(laplace, rel=0.012)


@pytest.mark.parametrize("rigid", [True, False])
def test_a_moving_centre_is_integrated_out(rigid):
    model = th.HaloModel(selection=WINDOW, centre=th.MovingCentre(30), rigid=rigid)
    tracers = th.Tracers(**{k: x[0] for k, x in mock_columns(5, 1, 15).items()})
    grid, bound = model.posterior_grid(tracers, size=17), model.bind(tracers)
    centres = torch.cartesian_prod(*[tensor(np.linspace(-120, 120, 13))] * 3)[:, None]
    points = torch.cartesian_prod(grid.lg_m200, grid.lg_c).expand(len(centres), -1, -1)
    params = torch.cat([points, centres.expand(-1, 17**2, -1)], -1)
    expected = bound.log_prob(params).logsumexp(0).softmax(0).view(17, 17)
    assert (grid.probability - expected).abs().sum() < 0.03


def test_the_pull_is_what_leaving_one_out_does():
    tracers = th.Tracers(**{k: x[0] for k, x in mock_columns(3, 1).items()})
    fit = MODEL.fit(tracers)
    refits = [
        fit.lg_m200 - MODEL.fit(tracers.select(np.arange(40) != k)).lg_m200 for k in range(40)
    ]
    assert MODEL.tracer_posteriors(tracers, fit)["pull"] == pytest.approx(
        torch.stack(refits), rel=0.1, abs=1e-3
    )


def test_the_orbits_of_exact_tracers():
    columns = mock_columns(4, 1, 3000)
    tracers = th.Tracers(**{k: x[0] for k, x in columns.items()})
    fit = MODEL.fit(tracers)
    found = {k: x.numpy() for k, x in MODEL.tracer_posteriors(tracers, fit).items()}
    r_s, v_s = closed_form.scales(float(fit.lg_m200), float(fit.lg_c))
    r, v_r, v_t = found["r"], found["v_r"], found["v_t"]
    assert r == pytest.approx(np.hypot(np.hypot(columns["x"], columns["y"]), columns["z"])[0])
    energy = closed_form.potential(r / r_s) + (v_r**2 + v_t**2) / (2 * v_s**2)
    for name in ("pericentre", "apocentre"):
        x = found[name][energy < 0.9]
        at_rest = closed_form.potential(x / r_s) + ((r * v_t)[energy < 0.9] / x / v_s) ** 2 / 2
        assert at_rest == pytest.approx(energy[energy < 0.9], abs=5e-3)
    assert found["p_bound"][energy < 0.97] == pytest.approx(1)
    assert found["p_bound"][energy > 1.03] == pytest.approx(0)
    assert np.isinf(found["apocentre"][energy > 1.03]).all()


def test_a_cut_row_keeps_its_place():
    tracers = th.Tracers(r=[50, 900, 120], v_r=[100, 20, -60])
    found = MODEL.tracer_posteriors(tracers, MODEL.fit(tracers))
    assert found["r"] == pytest.approx([50, np.nan, 120], nan_ok=True)
    assert (found["v_t_err"][[0, 2]] > 30).all()
