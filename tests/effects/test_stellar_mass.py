"""Tracers whose units follow their stellar mass."""

import numpy as np
import pytest
import torch

import torchhalo as th
from tests import closed_form
from tests.helpers import EXACT, assert_honest, bias_and_coverage, halos, mock_columns, tensor
from torchhalo.templates.info import Scatter
from torchhalo.templates.mstar import MstarResponse

# Evenly spaced coefficients give a straight line between the second and the last but one.
RESPONSE = MstarResponse((-9, 0), tuple(-0.1 * np.arange(8.0)), tuple(-0.03 * np.arange(8.0)))
TEMPLATE = EXACT.with_info(mstar_response=RESPONSE)
MODEL = th.HaloModel(TEMPLATE, th.RadialWindow(30, 300), rigid=True)


def segregated(seed, n_halos, size=30):
    """Closed-form tracers, each shrunk and slowed by its own factors."""
    random, lg_m, lg_c = halos(seed, n_halos)
    ratio = random.uniform(-6.5, -2.5, n_halos * size)
    length, speed = (np.exp(slope * (ratio + 8)) for slope in (-0.1, -0.03))
    rows = (x.repeat(size) for x in (lg_m, lg_c))
    position, velocity = closed_form.draw(random, *rows, 30 / length, 300 / length, 1)
    columns = closed_form.cartesian(
        position * length[:, None, None], velocity * speed[:, None, None]
    )
    return {k: x.reshape(-1, size) for k, x in (columns | {"mstar": 10 ** (12 + ratio)}).items()}


def test_stellar_masses_cure_the_bias_of_segregated_tracers():
    columns = segregated(0, 1000)
    assert_honest(MODEL.fit(th.Tracers(**columns)), 12)
    assert bias_and_coverage(MODEL.fit(th.Tracers(**columns | {"mstar": None})), 12)[0] < -0.1


def test_errors_follow_from_the_curvature_that_autograd_finds():
    tracers = th.Tracers(**{name: x[0] for name, x in segregated(1, 1).items()})
    fit = MODEL.fit(tracers)
    hessian = torch.autograd.functional.hessian(MODEL.bind(tracers).log_prob, fit.params)
    assert torch.allclose(-hessian.inverse(), fit.covariance, rtol=0.02, atol=1e-6)


def test_mocks_follow_the_stellar_masses():
    mstar = np.geomspace(1e7, 1e10, 30)
    tracers = th.mock_tracers(MODEL, [12.0] * 1000, n_tracers=30, truth={"mstar": mstar})
    assert_honest(MODEL.fit(tracers), 12)


def test_a_template_without_a_response_ignores_the_column():
    model, columns = th.HaloModel(EXACT, th.RadialWindow(30, 300), rigid=True), mock_columns(0, 2)
    fits = (model.fit(th.Tracers(**columns, mstar=mstar)) for mstar in (None, 1e9))
    assert torch.equal(*(fit.params for fit in fits))


def test_offsets_level_off_and_vanish_for_an_unknown_mass():
    length, speed = RESPONSE.of_tracers(tensor([np.nan, 0, 100, 10**7.5, 1e13]), tensor(12))
    assert length.tolist() == pytest.approx([0, 0, 0, -0.35, -0.7])
    assert speed.tolist() == pytest.approx([0, 0, 0, -0.105, -0.21])


def test_rows_without_a_mass_or_beyond_the_range_are_named():
    columns = {name: x[0] for name, x in segregated(2, 1).items()}
    columns["mstar"][:3] = np.nan, 30, 0
    with pytest.warns(th.HaloWarning):
        fit = MODEL.fit(th.Tracers(**columns))
    assert fit.converged
    assert any(text.startswith("row 1: no mstar") for text in fit.warnings)
    assert any(text.startswith("row 2, row 3: mstar over M200 is beyond") for text in fit.warnings)


def test_total_errors_follow_each_halos_brightness():
    scatters = {"scatter": Scatter(0.04, 0.1), "mstar_scatter": ((-6.0, 0.02), (-4.0, 0.06))}
    model = th.HaloModel(TEMPLATE.with_info(**scatters), th.RadialWindow(30, 300), rigid=True)
    mstar = np.array([[1e5], [1e10], [np.nan]])
    with pytest.warns(th.HaloWarning, match="no mstar"):
        fit = model.fit(th.Tracers(**mock_columns(0, 3), mstar=mstar))
    added = (fit.lg_m200_err_total**2 - fit.lg_m200_err**2).sqrt()
    assert added.tolist() == pytest.approx([0.02, 0.06, 0.04])


def test_tracers_that_follow_their_stellar_masses_pass_the_template_test():
    fit = th.HaloModel(TEMPLATE, th.RadialWindow(30, 300)).fit(th.Tracers(**segregated(3, 60, 80)))
    assert fit.template_ok.double().mean() > 0.9
