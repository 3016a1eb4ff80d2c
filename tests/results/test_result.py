"""A fit prints, reports and indexes itself."""

from dataclasses import dataclass, fields

import pytest
import torch
from astropy import units
from astropy.cosmology import Planck18

import torchhalo as th
from tests.pages import ROOT

MODEL = th.HaloModel("elvis", th.RadialWindow(30, 300), rigid=True)


def labelled(labels, seed=0):
    """Halos whose rows are shuffled together, with some outside the window."""
    wide = th.HaloModel("elvis", th.RadialWindow(25, 300))
    drawn = th.mock_tracers(wide, [11.8, 12.0, 12.3], n_tracers=30, seed=seed)
    order = torch.randperm(90, generator=torch.Generator().manual_seed(seed))
    order = torch.cat([torch.tensor([0, 30, 60]), order[order % 30 > 0]])
    halo = [labels[k] for k in drawn.halo[order]]
    return th.Tracers(**drawn.select(order).columns, halo=halo)


@pytest.fixture(scope="module")
def batch():
    tracers = labelled(["a", "b", "c"])
    return tracers, MODEL.fit(tracers)


def test_a_halo_of_a_batch_is_the_fit_of_that_halo_alone(batch):
    tracers, fit = batch
    assert len(fit) == 3
    for k, one in enumerate(fit):
        alone = MODEL.fit(th.Tracers(**tracers.select(tracers.halo == k).columns))
        for name in (own.name for own in fields(one)):
            if isinstance(expected := getattr(alone, name), torch.Tensor):
                close = {"atol": 1e-3, "rtol": 1e-3, "equal_nan": True}
                torch.testing.assert_close(getattr(one, name), expected, **close, msg=name)
        assert one.summary() == alone.summary()


def test_labels_slices_and_masks(batch):
    fit = batch[1]
    assert fit["b"].lg_m200 == fit[1].lg_m200 == fit[-2].lg_m200 == fit.lg_m200[1]
    assert fit[1:].labels == fit[torch.tensor([False, True, True])].labels == ["b", "c"]
    assert fit[["c", "a"]]["a"].summary() == fit["a"].summary()
    assert fit[["c", "a"]].to_records() == fit.to_records()[::-2]
    with pytest.raises(KeyError, match="no halo is labelled 'd'; the labels are a, b, c"):
        fit["d"]
    with pytest.raises(IndexError, match="among 3 halos"):
        fit[3]
    with pytest.raises(th.InputError, match="one halo"):
        fit[0][0]
    assert fit[0], "a fit is true, although it has no length"


def test_an_integer_that_could_be_a_label_or_a_position_is_pointed_out():
    fit = MODEL.fit(labelled([1, 2, 70]))
    assert fit["1"].lg_m200 == fit.lg_m200[0]
    assert fit[70].lg_m200 == fit.lg_m200[2]
    with pytest.warns(th.HaloWarning, match="taken as a position"):
        assert fit[1].lg_m200 == fit.lg_m200[1]


def test_fields_that_are_added_later_are_indexed_too(batch):
    @dataclass(frozen=True)
    class Extra:
        values: dict

    @dataclass(frozen=True, kw_only=True, eq=False, repr=False)
    class Longer(th.Fit):
        extra: Extra

    fit = Longer(**vars(batch[1]), extra=Extra({"x": torch.tensor([4, 5, 6])}))
    assert fit["c"].extra.values["x"] == 6


def test_the_summary_is_the_command_s_report_and_survives_a_file(run, tmp_path):
    flags = "--rigid", "--template", "elvis", "--radius", 100, "--output", tmp_path / "fit.h5"
    printed = run("fit", "milky-way", *flags)[1]
    fit = th.HaloModel("elvis", rigid=True).fit(th.read_tracers("milky-way"))
    assert fit.summary(radii=0.1 * units.Mpc) + "\n" == printed
    assert th.load_fit(tmp_path / "fit.h5").summary(radii=100) + "\n" == printed
    low, _, high = fit.enclosed_mass_band(100, total=True)
    assert f"{low:.2e} to {high:.2e}" in printed
    assert f"{fit.lg_m200:.3f}+-{fit.lg_m200_err_total:.3f}" in repr(fit)
    assert repr(fit).endswith("; total errors; unlike the template)")


def test_a_notebook_shows_the_summary_with_names_escaped():
    shown = MODEL.fit(labelled(["<b>", "b", "c"]))._repr_html_()
    assert "&lt;b&gt;" in shown
    assert "<b>" not in shown


@pytest.mark.parametrize("version", [1, 2])
def test_old_files_have_a_summary(version):
    fit = th.load_fit(ROOT / "tests" / "stored" / f"fit-v{version}.h5")
    for one in [fit] if fit.labels is None else [fit, *fit]:
        assert f"{one.lg_m200.flatten()[0]:.3f}" in one.summary()


def test_astropy_s_cosmology_and_the_host_s_redshift(batch):
    tracers = th.Tracers(**batch[0].select(batch[0].halo == 0).columns)
    options = {"template": "elvis", "selection": th.RadialWindow(30, 300), "rigid": True}
    tracers.origin = type(tracers.origin)(redshift=0.4)
    fit = th.HaloModel(**options, cosmology=Planck18).fit(tracers)
    density = float(fit.m200 / (4 / 3 * torch.pi * fit.halo.r200**3))
    critical = Planck18.critical_density(0.4).to_value("Msun / kpc3")
    assert density / critical == pytest.approx(200, rel=3e-3)  # astropy has neutrinos
    assert fit.settings["redshift"] == 0.4
    with pytest.warns(th.HaloWarning, match="the tracers' host is at 0.4"):
        assert th.HaloModel(**options, redshift=0).fit(tracers).cosmology.redshift == 0
    with pytest.raises(th.InputError, match="not both"):
        th.HaloModel(cosmology=Planck18, h0=70)
