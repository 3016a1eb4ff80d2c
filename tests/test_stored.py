"""Files of every released format version, with the values that they held when written."""

from pathlib import Path

import pytest
import torch

import torchhalo as th
from torchhalo.templates.departures import DeparturePrior

STORED = Path(__file__).parent / "stored"
ORBITS = torch.tensor([[0.5, 0.8], [0.1, 1.0]], dtype=torch.float64)


def test_a_spline_template_of_version_1():
    template = th.load_template(STORED / "template-v1-spline.h5")
    assert template.log_f(*ORBITS).tolist() == pytest.approx([-7.3696535, -8.9682320])
    assert (template.info.name, template.info.n_hosts) == ("elvis", 47)
    assert template.info.concentration == th.MassConcentration(0.94, -0.077, 0.11)
    assert template.info.scaling.log_speed == pytest.approx(-0.01115623)
    assert template.info.scatter.lg_m200 == pytest.approx(0.03507225)
    assert template.info.shifts == pytest.approx({"tng100": 0.02910136})


def test_a_flow_template_of_version_1():
    template = th.load_template(STORED / "template-v1-flow.h5")
    assert template.log_f(*ORBITS).tolist() == pytest.approx([-7.4425247, -9.0159877])
    assert template.direct().log_f(*ORBITS).tolist() == pytest.approx([-7.4425253, -9.0159721])


def test_a_fit_of_version_1():
    fit = th.load_fit(STORED / "fit-v1.h5")
    assert fit.labels == ["a", "Boötes"]
    assert fit.names == ("lg_m200", "lg_c", "centre_vx", "centre_vy", "centre_vz")
    assert fit.lg_m200.tolist() == pytest.approx([11.892214, 11.887062])
    assert fit.lg_m200_err_total.tolist() == pytest.approx([0.06279045, 0.06772386])
    assert fit.enclosed_mass(100).tolist() == pytest.approx([5.328652e11, 5.440571e11])
    assert fit.settings["moving_centre"]["sigma"] == 25
    assert fit.templates[0].info.name == "elvis"


def test_a_validation_of_version_1():
    result = th.load_validation(STORED / "validation-v1.h5")
    found = [(x["n_tracers"], x["n_fits"], x["scatter_lg_m200"]) for x in result.summary()]
    assert found == [(10, 24, pytest.approx(0.1380512)), (20, 24, pytest.approx(0.1028552))]
    assert result.settings["window"] == {"rmin": 30, "rmax": 300, "unit": "kpc"}


def test_a_template_of_version_2():
    template = th.load_template(STORED / "template-v2-spline.h5")
    assert template.log_f(*ORBITS).tolist() == pytest.approx([-7.4091889, -9.0774621])
    assert template.info.mstar_response.lg_ratio_range == pytest.approx((-8.4925792, -1.9356785))
    assert template.info.cylinder.slowing == pytest.approx(0.19171849)


def test_a_fit_of_version_2():
    fit = th.load_fit(STORED / "fit-v2.h5")
    assert (fit.labels, fit.names) == (["a", "Boötes"], ("lg_m200", "lg_c", "alpha"))
    assert fit.freedom.flatten().tolist() == [1, 1]
    assert fit.template_names == ["elvis", "galaxies"]
    assert fit.lg_m200_err_total.tolist() == pytest.approx([0.1506569, 0.090007028])
    assert fit.enclosed_mass(30).tolist() == pytest.approx([171981950000.0, 314676960000.0])
    assert fit.to_columns()["lg_m500c"] == pytest.approx([11.657992, 11.837191])


def test_a_validation_of_version_2():
    (record,) = th.load_validation(STORED / "validation-v2.h5").summary()
    assert (record["n_fits"], record["scatter_lg_m200"]) == (24, pytest.approx(0.16132388))


def test_a_template_of_version_3():
    info = th.load_template(STORED / "template-v3-spline.h5").info
    assert info.departures.scatter == pytest.approx(0.03785816)
    assert info.mstar_departures.covariance[3][3] == pytest.approx(0.05227059)


def test_an_older_template_gets_the_default_prior_on_departures():
    template, window = th.load_template(STORED / "template-v1-spline.h5"), th.RadialWindow(40, 280)
    assert template.info.departures == DeparturePrior()
    fit = th.HaloModel(template, window).fit(th.read_tracers("milky-way"))
    assert float(fit.lg_m200) == pytest.approx(12.03, abs=0.07)


def test_a_fit_of_version_3():
    fit = th.load_fit(STORED / "fit-v3.h5")
    assert fit.freedom.flatten().tolist() == [0, 2]
    assert fit.lg_m200_err_total.tolist() == pytest.approx([0.0719937, 0.09224414])
    assert fit.p_unlike.flatten().tolist() == pytest.approx([0.08642336, 1.0])
    assert fit.df.anisotropy(100).centre.tolist() == pytest.approx([0.112, 0.693], abs=0.01)


def test_a_template_of_version_4():
    info = th.load_template(STORED / "template-v4-spline.h5").info
    assert info.departures.others[0].mean[0] == pytest.approx(-0.70704974)
    assert info.projected_departures.scatter == pytest.approx(0.07055719)


def test_a_fit_of_version_4():
    fit = th.load_fit(STORED / "fit-v4.h5")
    assert fit.lg_m200_err_total.tolist() == pytest.approx([0.0987263, 0.17347615])
    assert fit.lg_m200_steady.tolist() == pytest.approx([11.94731906, 12.27729206])
    assert fit.df.anisotropy(100).centre.tolist() == pytest.approx([0.094, 0.066], abs=0.01)
