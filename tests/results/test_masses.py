import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from astropy.table import Table

import torchhalo as th
from tests import steady
from tests.helpers import mock_columns, tensor, write_csv
from tests.physics.test_profiles import Dehnen
from torchhalo.inference.priors import halo_mass_function


@pytest.fixture(scope="module")
def batch():
    return th.HaloModel(selection=th.RadialWindow(30, 300)).fit(th.Tracers(**mock_columns(0, 3)))


def with_shape(fit, profile):
    """As if the profile's one parameter had been fitted, with baryons, to a tenth of its value."""
    (own,) = profile.parameters
    covariance = torch.nn.functional.pad(fit.covariance / 9, (0, 1, 0, 1))
    covariance[..., 2, 2] = (own.start / 10) ** 2
    covariance[..., 1, 2] = covariance[..., 2, 1] = -own.start * fit.lg_c_err / 50
    return replace(
        fit,
        names=(*fit.names, own.name),
        params=torch.nn.functional.pad(fit.params, (0, 1), value=own.start),
        covariance=covariance,
        profile=profile,
        baryons=th.read_baryons(steady.hernquist, contract=True),
    )


@pytest.mark.parametrize("total", [False, True])
def test_errors_are_the_spread_of_the_draws(batch, total):
    fit = with_shape(batch, Dehnen())
    draws = fit.draws(3000, total=total)
    for r in (2.0, 100.0):
        low, centre, high = fit.enclosed_mass_band(r, total=total, part="halo")
        spread = draws.enclosed_mass(r, "halo").log().std(0)
        assert spread == pytest.approx((high / centre).log(), rel=0.05)
        assert fit.circular_velocity_band(r, total=total, part="halo").low == pytest.approx(
            (steady.G * low / r).sqrt()
        )
    draws, mass = batch.draws(3000, total=total), batch.mass("500c")._asdict()
    for name, values in (
        th.convert_mass(draws.lg_m200, draws.lg_c, "200c", "500c")._asdict().items()
    ):
        assert values.std(0) == pytest.approx(mass[name + "_err" + "_total" * total], rel=0.05)


def test_draws_are_seeded_and_stay_inside_the_bounds(batch):
    fit = replace(batch, covariance=100 * batch.covariance)
    lg_c = fit.draws(500).lg_c
    assert torch.equal(lg_c, fit.draws(500).lg_c)
    assert 0 < lg_c.min() < 0.05
    assert 1.95 < lg_c.max() < 2
    assert replace(batch, covariance=np.nan * batch.covariance).draws(2).lg_m200.isnan().all()


@pytest.mark.parametrize("profile", [th.Einasto(), Dehnen()], ids=str)
def test_a_stored_fit_keeps_its_mass_model(batch, profile, tmp_path):
    fit = with_shape(batch, profile).with_masses("vir")
    th.save_fit(fit, tmp_path / "fit.h5")
    again = th.load_fit(tmp_path / "fit.h5")
    assert repr(again.mass_model) == repr(fit.mass_model)
    for found, expected in zip(again.to_records(), fit.to_records(), strict=True):
        assert "lg_mvir_err_total" in found
        numbers = {k: pytest.approx(x, rel=1e-5) for k, x in expected.items() if type(x) is float}
        assert found == expected | numbers
    bands = (torch.stack(each.enclosed_mass_band([3, 300])) for each in (again, fit))
    assert torch.allclose(*bands, rtol=1e-6)


def test_other_masses_reach_the_report_the_json_and_the_table(run, tmp_path):
    path = write_csv(tmp_path / "a.csv", mock_columns(1, 1))
    flags = "fit", path, "--mass", "500c", "--mass", "200c", "--mass", "vir", "--radius", 50
    (record,) = json.loads(run(*flags, "--json", "--output", tmp_path / "a.ecsv")[1])
    for end in ("", "_err", "_err_total"):
        assert record[f"lg_m200c{end}"] == pytest.approx(record[f"lg_m200{end}"], rel=1e-6)
    expected = th.convert_mass(tensor(record["lg_m200"]), record["lg_c"], "200c", "500c")
    assert [record[key] for key in ("lg_m500c", "lg_c500c", "r500c")] == pytest.approx(
        tensor(expected)
    )
    (row,) = record["enclosed_mass"]
    assert row["v_circ"] ** 2 == pytest.approx(steady.G * row["mass"] / 50)
    assert Table.read(tmp_path / "a.ecsv")["rvir_err"].unit == "kpc"
    assert f"{record['lg_mvir']:.3f}" in run(*flags)[1]
    assert run("fit", path, "--mass", "500")[0] == 2


def test_each_halo_can_have_its_own_redshift(batch, tmp_path):
    redshifts = [0.0, 0.37, 2.0]
    fit = replace(batch, cosmology=th.Cosmology(redshift=tensor(redshifts)))
    th.save_fit(fit, tmp_path / "fit.h5")
    fit = th.load_fit(tmp_path / "fit.h5")
    for k, redshift in enumerate(redshifts):
        same = replace(batch, cosmology=th.Cosmology(redshift=redshift))
        for found in (
            lambda each: torch.stack(each.mass("vir"), -1),
            lambda each: each.enclosed_mass_band([20, 90]).high,
            lambda each: each.draws(2)[1].r200,
        ):
            assert found(fit)[k] == pytest.approx(found(same)[k])
        assert abs(halo_mass_function(fit.halo) - halo_mass_function(same.halo))[k] < 0.005


def test_the_plot_shows_the_parts(batch):
    one = {name: x[:1] for name, x in vars(batch).items() if torch.is_tensor(x)}
    fit = with_shape(replace(batch, **one), Dehnen())
    total, halo, baryons = th.plot_profiles(fit).axes[2].lines[:3]
    r = baryons.get_xdata()
    assert baryons.get_ydata() ** 2 == pytest.approx(steady.G * steady.hernquist(r) / r, rel=1e-5)
    assert total.get_ydata() == pytest.approx(np.hypot(halo.get_ydata(), baryons.get_ydata()))
