"""Real data against published results."""

import numpy as np
import pytest
import torch

import torchhalo as th
from torchhalo.data.tables.read import read_table

MODEL = th.HaloModel(selection=th.RadialWindow(40, 280), h0=67.77, rigid=True)


@pytest.fixture(scope="module")
def draws(data):
    table = read_table(data / "milky_way" / "li2020_weighted_sample.txt.gz")
    return {k: np.asarray(table[k]).reshape(28, -1) for k in table.colnames}


def test_the_milky_way_of_li_et_al(li2020, data):
    fit = MODEL.fit(li2020)
    assert 1.05e12 < fit.m200 < 1.44e12
    assert 0.06 < fit.lg_m200_err < fit.lg_m200_err_total < 0.08
    assert fit.effective_draws.min() > 90
    for row in read_table(data / "milky_way" / "li2020_profile.txt"):
        if row["r"] in (50, 100, 200):
            assert (
                row["M2_neg"]
                < fit.enclosed_mass(float(row["r"])) / 1e12 - row["M2"]
                < row["M2_pos"]
            )


def test_the_default_fit_allows_for_their_missing_satellites(li2020):
    fit, other = (th.HaloModel("auto", h0=h0).fit(li2020) for h0 in (67.77, 70))
    assert (bool(fit.template_ok), fit.warnings) == (True, ())
    assert float(fit.lg_m200) == pytest.approx(np.log10(1.23e12), abs=0.1)
    assert float(fit.lg_m200) == pytest.approx(float(other.lg_m200), abs=0.015)


def test_the_default_fit_of_the_built_in_table():
    fit = th.HaloModel("auto").fit(th.read_tracers("milky-way"))
    assert (bool(fit.template_ok), fit.warnings) == (True, ())
    assert fit.lg_m200_err_total < 0.1
    assert float(fit.lg_m200) == pytest.approx(12.03, abs=0.04)
    assert "distant tracers seem to be missing" in fit.summary()


def test_the_seed_hardly_matters(li2020):
    masses = [
        float(th.HaloModel(rigid=True, h0=67.77, seed=seed).fit(li2020).lg_m200)
        for seed in range(8)
    ]
    assert 0 < np.ptp(masses) < 0.003


def test_their_galactocentric_coordinates(draws):
    sky = (torch.from_numpy(draws[k]) for k in ("ra", "dec", "rsun", "vsun", "pmra", "pmdec"))
    position, velocity = th.Sun().to_galactocentric(*sky)
    assert abs(position.numpy() - np.stack([draws[k] for k in "xyz"], -1)).max() < 1e-3
    assert abs(velocity.numpy() - np.stack([draws[f"v{k}"] for k in "xyz"], -1)).max() < 0.1


def test_their_posterior_tangential_velocities(li2020, draws):
    assert list(draws["name"][:, 0]) == list(li2020.names)
    expected = np.average(np.hypot(draws["vtheta"], draws["vphi"]), axis=1, weights=draws["weight"])
    assert MODEL.tracer_posteriors(li2020, MODEL.fit(li2020))["v_t"] == pytest.approx(
        expected, rel=0.1
    )


def test_every_lvdb_dwarf_in_the_window_is_used(data):
    tracers = th.read_tracers(data / "milky_way" / "lvdb_dwarf_mw.csv")
    fit = MODEL.fit(tracers)
    assert len(tracers) == 68 == fit.n_tracers + fit.n_cut
    assert (fit.tracer_kind == th.Kind.FULL).sum() == 44 < fit.n_tracers
    assert 0.95e12 < fit.m200 < 1.44e12


def test_the_built_in_table_weighs_the_same_galaxy():
    assert 0.95e12 < MODEL.fit(th.read_tracers("milky-way")).m200 < 1.44e12


def test_coma(data):
    model = th.HaloModel("tng100", th.RadialWindow(50, 2300), redshift=0.023)
    fit = model.fit(th.read_tracers(data / "projected" / "coma_desi.dat"))
    assert float(fit.lg_m200) == pytest.approx(np.log10(1.04e15), abs=0.1)
