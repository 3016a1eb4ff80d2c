import math
from dataclasses import replace

import pytest
import torch
from scipy.integrate import trapezoid

import torchhalo as th
from torchhalo.inference.bound import BoundModel

WINDOW = th.RadialWindow(30, 300)
MODEL = th.HaloModel("elvis", WINDOW, rigid=True)


@pytest.fixture(scope="module")
def tracers():
    return th.mock_tracers(MODEL, 12.0, n_tracers=20)


@pytest.fixture(scope="module")
def draws(tracers):
    return MODEL.sample(tracers)


@pytest.mark.parametrize("options", [{"rigid": True, "prior": "flat"}, {}])
def test_draws_agree_with_the_grid(tracers, options):
    model = th.HaloModel("elvis", WINDOW, **options)
    fit = model.fit(tracers)
    draws, grid = model.sample(tracers, fit=fit), model.posterior_grid(tracers, fit=fit)
    assert draws.reliable
    pairs = [(draws.interval(name), grid.interval(name)) for name in fit.names]
    pairs.append((draws.interval(draws.enclosed_mass(100)), grid.enclosed_mass_band(100)))
    for drawn, exact in (map(torch.stack, pair) for pair in pairs):
        assert (drawn - exact).abs().max() < 0.1 * (exact[2] - exact[0]) / 2


def test_the_evidence_is_the_likelihood_averaged_over_the_prior(tracers, draws):
    axes = torch.linspace(11, 13, 81).double(), torch.linspace(0, 2, 81).double()
    points = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
    log_prob = MODEL.bind(tracers).log_prob(points)
    integral = trapezoid(trapezoid((log_prob - log_prob.max()).exp(), axes[1]), axes[0])
    volume = 9 * math.sqrt(2 * math.pi) * MODEL.priors[0].scatter  # lg M is flat from 8 to 17
    assert draws.log_evidence == pytest.approx(
        float(log_prob.max()) + math.log(integral / volume), abs=0.05
    )


def test_masses_and_scatter_carry_through(draws):
    fit, total = draws.fit, draws.with_scatter()
    assert draws.lg_mass("200c") == pytest.approx(draws["lg_m200"], abs=1e-6)
    assert draws.lg_mass("500c").std() == pytest.approx(
        float(fit.mass("500c").lg_mass_err), rel=0.15
    )
    added = total["lg_m200"].var() - draws["lg_m200"].var()
    assert added == pytest.approx(float(fit.lg_m200_err_total**2 - fit.lg_m200_err**2), rel=0.2)
    assert total.with_scatter() is total
    assert "{:.3f} to {:.3f}".format(*total.interval("lg_m200")[::2]) in repr(draws)


def test_a_batch_gives_each_halo_draws_of_its_own(device):
    drawn = th.mock_tracers(MODEL, [11.7, 12.0, 12.3], n_tracers=30)
    batch = th.Tracers(**drawn.columns, halo=["abc"[k] for k in drawn.halo])
    batch = batch.select(batch.halo != 1).to(device, torch.float32)
    draws = MODEL.sample(batch, 400)
    assert draws.reliable.tolist() == [True, False, True]
    assert draws["b"]["lg_m200"].isnan().all()
    assert draws.params.dtype == torch.float32
    offset = (draws.interval("lg_m200").centre - draws.fit.lg_m200) / draws.fit.lg_m200_err
    assert offset[::2].abs().max() < 0.5
    assert draws["lg_m200"][::2].corrcoef()[0, 1].abs() < 0.2
    assert draws.enclosed_mass([50, 100])[2].equal(draws["c"].enclosed_mass([50, 100]))
    assert [one.fit.lg_m200 for one in draws][2] == draws.fit.lg_m200[2]
    assert list(draws.to_table()["halo"][[0, -1]]) == ["a", "c"]
    assert draws.to_arviz().posterior["lg_c"].sel(halo="c")[0, 7] == float(draws[2]["lg_c"][7])


def test_a_seed_repeats_and_a_poor_start_is_recovered_from(tracers, draws):
    assert MODEL.sample(tracers, fit=draws.fit).params.equal(draws.params)
    poor = replace(
        draws.fit, params=draws.fit.params + 0.3, covariance=draws.fit.covariance * math.nan
    )
    again = MODEL.sample(tracers, fit=poor, seed=1)
    assert again.params.mean(0) == pytest.approx(draws.params.mean(0), abs=0.01)


def test_unreliable_draws_say_so(tracers, draws, monkeypatch):
    def ring(self, x):
        return -(((x - draws.fit.params).norm(dim=-1) - 0.1) ** 2) / 2e-10

    monkeypatch.setattr(BoundModel, "log_prob", ring)
    with pytest.warns(th.HaloWarning, match="not reliable"):
        assert "NOT reliable" in repr(MODEL.sample(tracers, 100, fit=draws.fit))


def test_bad_requests_are_refused(tracers, draws):
    with pytest.raises(th.InputError, match="at least 1"):
        MODEL.sample(tracers, 0, fit=draws.fit)
    with pytest.raises(th.InputError, match="lg_m200, lg_c, not 'mass'"):
        draws["mass"]
    with pytest.raises(th.InputError, match="the model that made it"):
        th.HaloModel("elvis", WINDOW, profile="gnfw", rigid=True).sample(tracers, fit=draws.fit)
