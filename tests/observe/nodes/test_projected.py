import numpy as np
import pytest
from scipy import stats

import torchhalo as th
from tests import closed_form
from tests.helpers import EXACT, halos
from tests.observe.brute_force import FASTEST, PARAMS, integral, log_p, phase_space_density

SELECTION = [th.RadialWindow(30, 250), th.VelocityWindow(300)]


def one(radius, v_los, selection=SELECTION, **columns):
    tracers = th.Tracers(r_proj=[radius], v_los=[v_los], **columns)
    return log_p(tracers, selection, interlopers=False)


def brute_force(radius, v_los):
    f, depth = phase_space_density(), th.load_template().info.depth * closed_form.r200(PARAMS[0])

    def integrand(z, v_x, v_y):
        r = np.hypot(radius, z)
        v_r = (radius * v_x + z * v_los) / r
        return 4 * f(r, v_r, np.sqrt((v_x**2 + v_y**2 + v_los**2 - v_r**2).clip(0)))

    return np.log(integral(integrand, (0, depth), (-FASTEST, FASTEST), (0, FASTEST), rtol=1e-3))


def test_it_agrees_with_quadrature():
    points = [(100, 50), (32, 0), (40, 280), (240, 10), (200, -250)]
    difference = np.array([one(*point) - brute_force(*point) for point in points])
    assert difference == pytest.approx(difference[0], abs=1e-2)


@pytest.mark.parametrize("extra", [[], [th.Completeness(lambda r: r / (r + 80))]])
def test_it_integrates_to_one_over_its_windows(extra):
    def density(radius, v_los):
        tracers = th.Tracers(r_proj=radius[:, None], v_los=v_los[:, None])
        posterior = th.HaloModel(selection=SELECTION + extra, interlopers=False, rigid=True).bind(
            tracers
        )
        return 2 * np.pi * radius * posterior.log_likelihood(PARAMS).exp().numpy()

    assert integral(density, (30, 250), (-300, 300), rtol=1e-4) == pytest.approx(1, abs=2e-3)


def test_it_agrees_with_a_histogram_of_projected_draws():
    position, velocity = (x[0] for x in closed_form.draw(halos(0, 1)[0], *PARAMS, 1, 600, 400_000))
    seen = abs(position[:, 2]) < EXACT.info.depth * closed_form.r200(PARAMS[0])
    edges = np.linspace(30, 250, 9), np.linspace(-300, 300, 9)
    counts = np.histogram2d(np.hypot(*position[seen, :2].T), velocity[seen, 2], edges)[0]
    fine = [np.linspace(x[0], x[-1], 321)[1::2] for x in edges]
    radius, v_los = (x.reshape(-1, 1) for x in np.meshgrid(*fine, indexing="ij"))
    posterior = th.HaloModel(EXACT, SELECTION, interlopers=False, rigid=True).bind(
        th.Tracers(r_proj=radius, v_los=v_los)
    )
    expected = (
        (posterior.log_likelihood(PARAMS).exp().numpy() * radius[:, 0])
        .reshape(8, 20, 8, 20)
        .sum((1, 3))
    )
    assert (
        stats.chisquare(counts.ravel(), expected.ravel() * counts.sum() / expected.sum()).pvalue
        > 1e-3
    )


def test_a_velocity_error_is_a_convolution():
    wide = [th.RadialWindow(30, 250)]
    v_los = np.linspace(-150, 450, 61)
    blurred = np.exp([one(100, v, wide) for v in v_los]) @ stats.norm.pdf(v_los, 150, 50) * 10
    assert one(100, 150, wide, v_los_err=[50]) == pytest.approx(np.log(blurred), abs=1e-3)


def test_a_huge_error_leaves_only_the_position():
    wide, error = [th.RadialWindow(30, 250)], 2e4
    position = one(100, np.nan, wide)
    found = one(100, 5000, wide, v_los_err=[error])
    assert found == pytest.approx(position + stats.norm.logpdf(5000, 0, error), abs=5e-3)


@pytest.mark.parametrize("error", [5, 150, 600])
def test_errors_of_any_size_are_convolved_in(error):
    wide, v_los = [th.RadialWindow(30, 250)], np.linspace(-700, 700, 1401)
    exact = th.HaloModel(selection=wide, interlopers=False, rigid=True).bind(
        th.Tracers(r_proj=np.full((len(v_los), 1), 100.0), v_los=v_los[:, None])
    )
    blurred = exact.log_likelihood(PARAMS).exp().numpy() @ stats.norm.pdf(v_los, 150, error)
    assert one(100, 150, wide, v_los_err=[error]) == pytest.approx(np.log(blurred), abs=5e-3)
