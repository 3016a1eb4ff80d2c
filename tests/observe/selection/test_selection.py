import numpy as np
import pytest
import torch

import torchhalo as th
from tests.helpers import tensor
from tests.observe.brute_force import FASTEST, count, integral, log_p, phase_space_density

F = phase_space_density()
WINDOW = th.RadialWindow(30, 300)
ONE = th.Tracers(r=[80], v_r=[50], v_t=[120])
STAR = {
    "ra": [150.0],
    "dec": [20.0],
    "distance": [70.0],
    "v_los": [90.0],
    "pmra": [0.1],
    "pmdec": [-0.3],
}


def fades(r):
    return 1 / (1 + (r / 120) ** 4)


def prefers_slow(r, v_r, v_t):
    return fades(r) / (1 + (v_t / 150) ** 2) * (0.6 + 0.4 * v_r / (100**2 + v_r**2) ** 0.5)


def test_a_completeness():
    expected = F(80, 50, 120) * fades(80) / count(F, 30, 300, lambda r, *_: fades(r))
    assert log_p(ONE, [WINDOW, th.Completeness(fades)]) == pytest.approx(np.log(expected), abs=1e-3)


def test_a_completeness_from_points_passes_through_them():
    curve = th.Completeness.from_points([50, 100, 200], [1, 0.7, 0.1]).function
    assert curve(tensor([10, 50, 100, 200, 900])) == pytest.approx([1, 1, 0.7, 0.1, 0.1])


@pytest.mark.parametrize("v_t", [120, np.nan])
def test_any_selection_in_phase_space(v_t):
    seen = F(80, 50, v_t) * prefers_slow(80, 50, v_t)
    if np.isnan(v_t):
        seen = integral(
            lambda v: 2 * np.pi * v * F(80, 50, v) * prefers_slow(80, 50, v), (0, FASTEST)
        )
    found = log_p(
        th.Tracers(r=[80], v_r=[50], v_t=[v_t]), [WINDOW, th.PhaseSpaceSelection(prefers_slow)]
    )
    assert found == pytest.approx(np.log(seen / count(F, 30, 300, prefers_slow)), abs=1e-3)


def test_a_survey_depth_is_measured_from_the_sun():
    depth = 1000 * 10 ** (0.187 * 3 - 1.58)

    def visible(r, *_):  # the share of a shell's directions within the depth
        return (((depth**2 - r**2 - 8.2**2) / (2 * r * 8.2)).clip(-1, 1) + 1) / 2

    inside = count(F, 30, depth - 8.2) + count(F, depth - 8.2, depth + 8.2, visible)
    tracers = th.Tracers(**STAR, M_V=[-3])
    gain = log_p(tracers, [WINDOW, th.SurveyDepth.preset("walsh")]) - log_p(tracers, WINDOW)
    assert gain == pytest.approx(np.log(count(F, 30, 300) / inside), abs=1e-3)


def test_a_satellite_beyond_its_depth_is_reported_and_used():
    model = th.HaloModel(selection=th.SurveyDepth.preset("des"))
    with pytest.warns(th.HaloWarning, match="Faint: found beyond the survey's depth"):
        fit = model.fit(th.Tracers(**STAR, M_V=[0.5], name=["Faint"]))
    assert (int(fit.n_tracers), int(fit.tracer_flags)) == (1, th.Flag.BEYOND_DEPTH)


def test_each_row_may_have_its_own_window():
    both = th.Tracers(r=[80, 80], v_r=[50, 50], v_t=[120, 120], rmin=[0, 60], rmax=[100, 500])
    expected = 2 * np.log(F(80, 50, 120)) - np.log(count(F, 1e-3, 100) * count(F, 60, 500))
    assert log_p(both, None) == pytest.approx(expected, abs=1e-3)


def test_each_halo_may_have_its_own_window():
    tracers = th.Tracers(r=[[50, 150], [50, 150]], v_r=40.0)
    fit = th.HaloModel(selection=th.RadialWindow([30, 100], 300)).fit(tracers)
    assert (fit.n_tracers.tolist(), fit.n_cut.tolist()) == ([2, 1], [0, 1])


def test_without_a_window_the_range_of_the_data_is_used_aloud():
    with pytest.warns(th.HaloWarning, match="range of the data"):
        fit = th.HaloModel().fit(th.Tracers(r=[50, 90, 150], v_r=[100, -60, 80]))
    assert fit.window[0, :2].tolist() == [50, 150]


@pytest.mark.parametrize(
    ("selection", "cause"),
    [
        (lambda: th.RadialWindow(300, 30), "below rmax"),
        (lambda: th.RadialWindow(-1, 30), "not negative"),
        (lambda: th.RadialWindow(100, 300), "no tracer lies in the window"),
        (lambda: th.RadialWindow([1, 2], 300), "2 values for 1 halo"),
        (lambda: [WINDOW, WINDOW.rmin], "is made of"),
        (lambda: th.SurveyDepth.preset("des"), "M_V"),
        (lambda: th.SurveyDepth.preset("lsst"), "unknown survey"),
        (lambda: th.VelocityWindow(500), "projected"),
        (lambda: [WINDOW, th.Completeness(lambda r: r)], "outside 0 to 1"),
        (lambda: [WINDOW, th.Completeness(torch.zeros_like)], "selection is zero for row 1"),
    ],
)
def test_a_selection_that_cannot_be_used_says_why(selection, cause):
    with pytest.raises(th.InputError, match=cause):
        th.HaloModel(selection=selection()).fit(ONE)
