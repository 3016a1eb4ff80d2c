import numpy as np
import pytest
import torch

import torchhalo as th
from tests.observe.brute_force import FASTEST, count, integral, log_p, phase_space_density

WINDOW = th.RadialWindow(30, 300)
ALL = (-FASTEST, FASTEST)


@pytest.fixture(scope="module", params=["elvis", "elvis-kde", "elvis-flow", "tng100"])
def normalised(request):
    f = phase_space_density(request.param)
    return request.param, f, count(f, 30, 300)


def test_the_density_integrates_to_one_over_a_window(normalised):
    name, f, total = normalised
    found = log_p(th.Tracers(r=[80], v_r=[50], v_t=[120]), WINDOW, name)
    assert found == pytest.approx(np.log(f(80, 50, 120) / total), abs=1e-4)


@pytest.mark.parametrize(("r", "v"), [(35, 5), (100, 130), (290, 60), (200, 330)])
@pytest.mark.parametrize("known", ["v_r", "v_t", "v_tot", "r"])
def test_each_marginal_agrees_with_quadrature(normalised, known, r, v):
    name, f, total = normalised
    integrands = {
        "v_r": (lambda v_t: 2 * np.pi * v_t * f(r, v, v_t), (0, FASTEST)),
        "v_t": (lambda v_r: f(r, v_r, v), ALL),
        "v_tot": (
            lambda a: 2 * np.pi * v**2 * np.sin(a) * f(r, v * np.cos(a), v * np.sin(a)),
            (0, np.pi),
        ),
        "r": (lambda v_r, v_t: 2 * np.pi * v_t * f(r, v_r, v_t), ALL, (0, FASTEST)),
    }
    found = log_p(th.Tracers(**{known: [v]} | {"r": [r]}), WINDOW, name)
    assert found == pytest.approx(np.log(integral(*integrands[known]) / total), abs=1e-3)


def test_kinds_mix_freely_in_one_halo():
    nan = np.nan
    columns = {"r": [50, 90, 140, 200, 250], "v_r": [30, -80, nan, nan, nan]}
    columns |= {"v_t": [200, nan, 90, nan, nan], "v_tot": [nan, nan, nan, 150, nan]}
    tracers = th.Tracers(**columns)
    assert log_p(tracers, WINDOW) == pytest.approx(
        sum(log_p(tracers.select([k]), WINDOW) for k in range(5))
    )
    kinds = [th.Kind.FULL, th.Kind.V_R, th.Kind.V_T, th.Kind.V_TOT, th.Kind.POSITION]
    assert th.HaloModel(selection=WINDOW).fit(tracers).tracer_kind.tolist() == kinds


def test_the_density_of_orbits_integrates_to_one():
    energy, j = np.meshgrid(np.linspace(0.3, 2, 681), (np.arange(200) + 0.5) / 200, indexing="ij")
    x = np.geomspace(1, 10, 200)[:, None, None]
    largest = np.sqrt((2 * x**2 * (energy[:, :1] - 1 + np.log1p(x) / x)).max(0).clip(1e-12))
    orbits = map(torch.as_tensor, (energy, (j * largest) ** 2, np.array(1.0), np.array(10.0)))
    density = th.log_orbit_density(th.load_template(), *orbits).exp().numpy()
    assert (density * largest).sum() * 0.0025 / 200 == pytest.approx(1, abs=3e-3)
