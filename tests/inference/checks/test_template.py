"""The template test, and what a fit does when it fails."""

import json

import numpy as np
import pytest
import torch

import torchhalo as th
from tests import steady
from tests.helpers import EXACT, mock_columns, tensor, write_csv
from torchhalo.inference.checks.template import summed_scores

WINDOW = th.RadialWindow(30, 300)
MODEL = th.HaloModel(selection=WINDOW)


def steep(size, seed=0):
    mass = steady.generalised_nfw(12.0, 10.0)
    return steady.draw(np.random.default_rng(seed), mass, (30, 300), size, 0.7, -4.0)


@pytest.fixture(scope="module")
def mixed():
    """Halos 1 and 3 hold halo stars, and the others the template's tracers. Rows interleave."""
    own = th.mock_tracers(MODEL, [11.9, 12.0, 12.1], n_tracers=100)
    position, velocity = (torch.stack([own[p + axis] for axis in "xyz"], -1) for p in ("", "v"))
    r = position.norm(dim=-1)
    v_r = (position * velocity).sum(-1) / r
    like = {"r": r, "v_r": v_r, "v_t": (velocity.square().sum(-1) - v_r**2).sqrt()}
    halo = np.concatenate([np.repeat([0, 2, 4], 100), np.repeat([1, 3], 100)])
    columns = {name: torch.cat([like[name], tensor(x)]) for name, x in steep(200).items()}
    order = np.lexsort([halo, np.arange(500) % 100])
    tracers = th.Tracers(**{name: x[order] for name, x in columns.items()}, halo=halo[order])
    return tracers, MODEL.fit(tracers)


@pytest.mark.parametrize("selection", [[], [th.Completeness(lambda r: 0 * r + 0.5)]])
def test_scores_have_mean_0_and_variance_1_on_a_closed_form_df(selection):
    columns = {name: x.reshape(-1, 10) for name, x in mock_columns(0, 1, 20_000).items()}
    model = th.HaloModel(EXACT, [WINDOW, *selection], rigid=True)
    (likelihood,) = model.bind(th.Tracers(**columns)).likelihoods
    lg_c = np.random.default_rng(0).normal(0.94, 0.11)
    total, count = summed_scores(
        likelihood, {"lg_m200": tensor([12] * 2000), "lg_c": tensor([lg_c] * 2000)}
    )
    assert (count == 10).all()
    assert (total / 10**0.5).mean(0) == pytest.approx(0, abs=0.1)
    assert (total / 10**0.5).std(0) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("observables", ["full", "v_r", "v_t", "v_tot", "r", "heliocentric"])
def test_its_own_mocks_pass(observables):
    sky = observables == "heliocentric"
    selection = [WINDOW, th.SurveyDepth.preset("des")] if sky else WINDOW
    model, errors = (
        th.HaloModel(selection=selection, rigid=True),
        th.MockErrors(0.05, 2, 0.1) if sky else None,
    )
    tracers = th.mock_tracers(
        model, [12.0] * (60 if sky else 400), n_tracers=30, observables=observables, errors=errors
    )
    fit = model.fit(tracers)
    assert fit.template_ok.double().mean() > 0.97
    assert fit.steady.double().mean() > 0.97


def test_halo_stars_are_flagged_described_and_weighed(mixed):
    tracers, fit = mixed
    assert fit.relaxed.tolist() == (~fit.template_ok).tolist() == [False, True, False, True, False]
    assert {"more central", "on more radial orbits"} <= set(fit.differences(1))
    assert fit.differences(0) == []
    assert ((fit.lg_m200[1::2] - 12).abs() < 2.5 * fit.lg_m200_err[1::2]).all()
    with pytest.warns(th.HaloWarning, match=r"2 of 5 halos \(1, 3\).*kept to the template"):
        rigid = th.HaloModel(selection=WINDOW, rigid=True).fit(tracers)
    assert torch.equal(rigid.template_ok, fit.template_ok)
    assert not rigid.relaxed.any()
    assert (
        (fit.lg_m200[::2] - tensor([11.9, 12, 12.1])).abs() < 2 * fit.lg_m200_err_total[::2]
    ).all()
    assert (rigid.lg_m200[1::2] < 11.85).all()


def test_a_relaxed_halo_does_not_depend_on_its_batch(mixed):
    tracers, fit = mixed
    alone = MODEL.fit(th.Tracers(**tracers.select(tracers.halo == 3).columns))
    assert alone.params == pytest.approx(fit.params[3], abs=1e-6)
    assert float(alone.lg_m200_err_total) == pytest.approx(
        float(fit.lg_m200_err_total[3]), rel=1e-3
    )


def test_samplers_grids_and_tracers_use_the_model_of_a_stored_fit(mixed, tmp_path):
    tracers, fit = mixed
    th.save_fit(fit, tmp_path / "fit.h5")
    stored = th.load_fit(tmp_path / "fit.h5")
    assert stored.to_records() == fit.to_records()
    params = fit.params.clone().requires_grad_()
    log_prob = MODEL.log_prob(params, tracers, fit=stored)
    assert log_prob.detach() == pytest.approx(fit.log_prob, abs=1e-4)
    assert (torch.autograd.grad(log_prob.sum(), params)[0] * fit.errors_total).abs().max() < 0.7
    median = MODEL.posterior_grid(tracers, size=15, fit=stored).interval("lg_m200").centre
    assert ((median - fit.lg_m200).abs() < 0.6 * fit.lg_m200_err).all()
    pull = MODEL.tracer_posteriors(tracers, stored)["pull"]
    row = int(pull.where(tracers.halo == 1, 0).abs().argmax())
    without = MODEL.fit(tracers.select(torch.arange(500) != row))
    assert float(pull[row]) == pytest.approx(float((fit.lg_m200 - without.lg_m200)[1]), rel=0.35)


def test_the_gradient_of_a_relaxed_fit_matches_refitting():
    columns, factor = {k: tensor(x) for k, x in steep(100).items()}, tensor(1.0).requires_grad_()

    def mass(factor):
        return MODEL.fit(th.Tracers(**columns | {"v_r": columns["v_r"] * factor})).lg_m200

    (slope,) = torch.autograd.grad(mass(factor), factor)
    assert float(slope) == pytest.approx(float(mass(1.01) - mass(0.99)) / 0.02, rel=0.01)


def test_the_command_line_says_it_in_words_and_in_json(run, tmp_path):
    flags = ("fit", write_csv(tmp_path / "stars.csv", steep(100)), "--rmin", 30, "--rmax", 300)
    status, report, warnings = run(*flags)
    assert status == 0
    assert "unlike the template's: more central" in report
    assert "unlike the template" in warnings
    for more, expected in (
        ([], (False, True, "elvis")),
        (["--rigid", "--template", "tng100"], (False, False, "tng100")),
        (["--template", "free"], (True, True, "free")),
    ):
        (record,) = json.loads(run(*flags, *more, "--json")[1])
        assert (record["template_ok"], record["relaxed"], record["template"]) == expected
    assert "unknown" in run(*flags, "--completeness", "unknown")[1]
    assert run(*flags, "--template", "free", "--rigid")[0] == 2
