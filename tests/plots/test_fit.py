import io

import numpy as np
import pytest

import torchhalo as th

MODEL = th.HaloModel(selection=th.RadialWindow(40, 280))


@pytest.mark.parametrize("observables", ["full", "v_r", "v_tot", "r", "heliocentric", "projected"])
def test_the_bands_hold_their_share_of_the_tracers(observables):
    tracers = th.mock_tracers(MODEL, 12, 0.94, n_tracers=500, observables=observables)
    figure = th.plot_tracers(MODEL, tracers, MODEL.fit(tracers))
    figure.savefig(io.BytesIO())
    axes = figure.axes[0]
    points = (
        axes.collections[2].get_offsets()
        if observables == "projected"
        else axes.lines[0].get_xydata()
    )
    assert len(points) == (0 if observables == "r" else 500)
    if observables not in ("r", "v_tot"):
        assert axes.collections[1].get_paths()[0].contains_points(points).mean() == pytest.approx(
            0.68, abs=0.06
        )


def test_the_posterior_and_the_profiles_show_the_fit():
    tracers = th.mock_tracers(MODEL, 12, n_tracers=40)
    fit = MODEL.fit(tracers)
    contours = th.plot_posterior(MODEL.posterior_grid(tracers), fit).axes[2].collections[0]
    inner = contours.get_paths()[1].vertices[:, 0]
    assert np.ptp(inner) / 2 == pytest.approx(1.52 * float(fit.lg_m200_err), rel=0.1)
    r, mass = th.plot_profiles(fit).axes[0].lines[0].get_data()
    assert np.interp(float(fit.halo.r200), r, mass) == pytest.approx(float(fit.m200), rel=1e-3)


def test_a_batch_gets_a_summary_and_no_single_plot():
    tracers = th.mock_tracers(MODEL, [12] * 60, n_tracers=10)
    fit = MODEL.fit(tracers)
    assert th.plot_fit(MODEL, tracers, fit).axes[0].lines[0].get_xdata() == pytest.approx(
        fit.lg_m200
    )
    with pytest.raises(th.InputError, match="one halo, but got 60"):
        th.plot_profiles(fit)


def test_a_fit_without_errors_still_has_its_profile_and_its_picture():
    tracers = th.Tracers(r=[50, 100, 200], v_r=[0, 0, 0], v_t=[0, 0, 0])
    fit = MODEL.fit(tracers)
    assert fit.at_bound
    assert fit.lg_m200_err.isnan()
    assert fit.enclosed_mass(fit.halo.r200) == pytest.approx(fit.m200)
    th.plot_fit(MODEL, tracers, fit).savefig(io.BytesIO())
