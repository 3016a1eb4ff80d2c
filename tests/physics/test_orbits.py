import mpmath
import numpy as np
import pytest
import torch
from scipy import stats
from scipy.integrate import solve_ivp

import torchhalo as th
from tests import closed_form
from tests.helpers import tensor

# (a turning point, the speed there over the circular speed)
ORBITS = [
    (0.01, 0.5),
    (1, 1e-4),
    (1, 0.03),
    (3, 0.7),
    (3, 1 - 1e-3),
    (3, 1 - 1e-6),
    (20, 1.6),
    (300, 0.2),
]


def launch(x, share):
    force = (np.log1p(x) - x / (1 + x)) / x**2
    speed2 = share**2 * force * x
    return float(closed_form.potential(x) + speed2 / 2), x**2 * speed2


def exact(energy, momentum2, start, stop):
    """Turning points and T_r with 40 digits."""
    with mpmath.workdps(40):

        def w(x):
            return 2 * x**2 * (energy - 1 + mpmath.log1p(x) / x) - momentum2

        def crossing(function, low, high):
            for _ in range(130):
                middle = mpmath.sqrt(low * high)
                same = (function(middle) > 0) == (function(low) > 0)
                low, high = (middle, high) if same else (low, middle)
            return low

        ends = mpmath.mpf("1e-12"), mpmath.mpf("1e8")
        peak = crossing(lambda x: mpmath.diff(w, x), *ends) if energy < 1 else ends[1]
        near = crossing(w, ends[0], peak)
        far = crossing(w, peak, ends[1]) if energy < 1 else mpmath.inf
        low, high = max(near, start), min(far, stop)
        panels = [low * (high / low) ** (k / 4) for k in range(5)]
        return (
            float(near),
            float(far),
            float(2 * mpmath.quad(lambda x: x / mpmath.sqrt(abs(w(x))), panels)),
        )


@pytest.mark.parametrize(("x", "share"), ORBITS)
def test_turning_points_and_periods_to_1e_6(x, share):
    orbit = launch(x, share)
    found = [*th.turning_points(*map(tensor, orbit)), th.radial_period(*map(tensor, orbit))]
    assert list(map(float, found)) == pytest.approx(exact(*orbit, 0, mpmath.inf), rel=1e-6)


@pytest.mark.parametrize("energy", [0.7, 0.95, 1 - 1e-9, 1.0, 1.4])
def test_periods_within_a_window_also_for_unbound_orbits(energy):
    found = th.radial_period(tensor(energy), tensor(0.5), 2.0, 25.0)
    assert float(found) == pytest.approx(exact(min(energy, 1.4), 0.5, 2, 25)[2], rel=1e-6)


def test_a_circular_orbit_has_the_epicyclic_period():
    kappa2 = (np.log1p(3) - 3 / 4) / 27 + 1 / (3 * 16)
    period = th.radial_period(*map(tensor, launch(3, 1)))
    assert float(period) == pytest.approx(2 * np.pi / kappa2**0.5, rel=1e-6)


def test_a_radial_orbit_falls_through_the_centre():
    def fall(_, y):
        return [y[1], -(np.log1p(y[0]) - y[0] / (1 + y[0])) / y[0] ** 2]

    def arrives(_, y):
        return y[0] - 1e-4

    arrives.terminal = True
    path = solve_ivp(fall, (0, 100), [2, 0], events=arrives, rtol=1e-11, atol=1e-12)
    orbit = tensor(closed_form.potential(2)), tensor(0)
    assert [float(x) for x in th.turning_points(*orbit)] == pytest.approx([0, 2])
    expected = 2 * (path.t[-1] + 1e-4 / abs(path.y[1, -1]))
    assert float(th.radial_period(*orbit)) == pytest.approx(expected, rel=1e-6)


def test_an_orbit_outside_the_window_spends_no_time_and_an_unbound_one_never_returns():
    assert th.radial_period(tensor([0.3, 1.2]), tensor(0.01), 10.0).tolist() == [0, np.inf]


def test_turning_points_are_differentiable():
    inputs = (tensor([0.6]).requires_grad_(), tensor([0.3]).requires_grad_())
    assert torch.autograd.gradcheck(th.turning_points, inputs)


def test_phase_angles_of_a_steady_state_are_uniform():
    r_s, v_s = closed_form.scales(12, 1)
    r, v_r, v_t = closed_form.spherical(
        *closed_form.draw(np.random.default_rng(0), 12, 1, 30, 300, 5000)
    )
    state = (tensor(x[0]) for x in (r / r_s, v_r / v_s, v_t / v_s))
    phase = th.phase_angle(*state, 30 / r_s, 300 / r_s)
    assert stats.kstest(phase, stats.uniform(-1, 2).cdf).pvalue > 0.01
