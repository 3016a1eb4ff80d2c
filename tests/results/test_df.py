import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from astropy import units
from scipy import integrate, stats

import torchhalo as th
from tests import steady
from torchhalo.numerics.mixtures import mixture_quantiles
from torchhalo.results.velocity_bands import velocity_quantiles

MASS, WINDOW, BETA = steady.generalised_nfw(12.0, 10.0), (10, 300), 0.5
RADII = np.array([25.0, 60.0, 150.0])
STORED = Path(__file__).parents[1] / "stored"
SATELLITES = th.HaloModel("elvis", th.RadialWindow(*WINDOW))
GROUPS = th.HaloModel("groups", [th.RadialWindow(10, 300), th.VelocityWindow(900)])


def stars(size, seed=0):
    return steady.draw(np.random.default_rng(seed), MASS, WINDOW, size, BETA)


def holds(band, truth):
    return bool(((band.low.numpy() < truth) & (truth < band.high.numpy())).all())


@pytest.fixture(scope="module")
def free():
    model = th.HaloModel("free", th.RadialWindow(*WINDOW))
    return model, model.fit(th.Tracers(**stars(3000)))


@pytest.fixture(scope="module")
def mixed():
    """A batch of satellites, of stars that take the free DF, and of a halo with none inside."""
    drawn = th.mock_tracers(SATELLITES, 12.0, n_tracers=40)
    position, velocity = (
        torch.stack([drawn[start + axis] for axis in "xyz"], -1) for start in ("", "v")
    )
    r = position.norm(dim=-1)
    own = r, (position * velocity).sum(-1) / r, position.cross(velocity, -1).norm(dim=-1) / r
    parts = zip(stars(140).items(), own, strict=True)
    columns = {name: np.concatenate([x, theirs, [500.0]]) for (name, theirs), x in parts}
    tracers = th.Tracers(**columns, halo=["satellites"] * 40 + ["stars"] * 140 + ["none"])
    return SATELLITES.fit(tracers)


def test_a_free_fit_gives_back_a_df_known_in_closed_form(free):
    df = free[1].df
    density, radial = steady.moments(MASS, WINDOW, RADII, BETA)
    v_r, v_t = 0.8 * radial, 0.7 * radial
    energy = free[1].halo.potential(torch.tensor(RADII)).numpy() + (v_r**2 + v_t**2) / 2
    cases = (
        (df.anisotropy, (RADII,), BETA),
        (df.dispersion, (RADII,), radial),
        (df.dispersion, (RADII, "tangential"), radial * math.sqrt(1 - BETA)),
        (df.density, (RADII,), density),
        (df.f, (energy, RADII * v_t), steady.f(MASS, WINDOW, RADII, v_r, v_t, BETA)),
    )
    for method, arguments, truth in cases:
        assert holds(method(*arguments, level=0.997), truth), method
        low, centre, high = method(*arguments)
        assert ((high - low) / centre < 0.12).all(), method
    assert not df.assumed


def test_projection_agrees_with_the_abel_integrals(free):
    df, radius = free[1].df, 40.0
    z = np.linspace(0, math.sqrt(300**2 - radius**2), 201)
    r = np.hypot(z, radius)
    density, radial, beta = (
        x(r).centre.numpy() for x in (df.density, df.dispersion, df.anisotropy)
    )
    surface = 2 * integrate.simpson(density, x=z)
    pressure = 2 * integrate.simpson(density * radial**2 * (1 - beta * radius**2 / r**2), x=z)
    assert df.surface_density(radius).centre == pytest.approx(surface, rel=1e-3)
    assert df.dispersion(radius, "los").centre ** 2 == pytest.approx(pressure / surface, rel=1e-3)


def test_the_free_df_obeys_the_jeans_equation(free):
    fit, step = free[1], 0.01
    r = RADII * np.exp([[-step], [0], [step]])
    density, radial = fit.df.density(r).centre, fit.df.dispersion(r).centre
    slope = (density * radial**2).log().diff(dim=0).mean(0) / step
    speed2 = -(radial[1] ** 2) * (slope + 2 * fit.df.anisotropy(RADII).centre)
    assert speed2.numpy() == pytest.approx(fit.circular_velocity(RADII).numpy() ** 2, rel=0.01)


def test_the_width_of_a_band_is_the_scatter_between_samples():
    columns = {name: x.reshape(30, 100) for name, x in stars(3000, 1).items()}
    df = th.HaloModel("free", th.RadialWindow(*WINDOW)).fit(th.Tracers(**columns)).df
    for low, centre, high in (df.anisotropy(50), df.dispersion(50), df.density(50)):
        assert 0.7 < centre.std() / ((high - low) / 2).mean() < 1.4


@pytest.mark.parametrize("options", [{}, {"rigid": True}], ids=["departed", "rigid"])
@pytest.mark.parametrize("baryons", [None, steady.hernquist], ids=["bare", "baryons"])
def test_mocks_have_the_velocities_that_the_likelihood_gives(options, baryons):
    model = th.HaloModel("elvis", th.RadialWindow(50, 52), baryons=baryons, **options)
    tracers = th.mock_tracers(th.HaloModel("elvis", th.RadialWindow(50, 52)), 12.0, n_tracers=30)
    fit, levels = model.fit(tracers), [0.16, 0.5, 0.84]
    expected = velocity_quantiles(model._as_fitted(tracers, fit), fit, torch.tensor([51.0]), levels)
    at_rest = {"centre_vx": 0.0, "centre_vy": 0.0, "centre_vz": 0.0}
    fit = replace(fit, marginalized={k: x for k, x in fit.marginalized.items() if k not in at_rest})
    for name in ("v_r", "v_t"):
        drawn = th.mock_tracers(model, fit, n_tracers=40_000, observables=name)[name]
        assert np.quantile(drawn, levels) == pytest.approx(expected[name][:, 0].numpy(), abs=3)


def test_mocks_of_a_free_fit_are_like_its_data(free):
    data = stars(3000)
    for name in ("v_r", "v_t"):
        mock = th.mock_tracers(*free, n_tracers=20_000, observables=name)
        assert min(stats.ks_2samp(mock[x], data[x]).pvalue for x in ("r", name)) > 0.05
        rms = mock[name][(mock["r"] - 60).abs() < 15].square().mean().sqrt()
        axis, count = ("radial", 1) if name == "v_r" else ("tangential", 2)
        assert abs(rms / free[1].df.dispersion(57, axis).centre / count**0.5 - 1) < 0.04


def test_a_projected_template_has_the_moments_that_were_fitted():
    tracers = th.mock_tracers(GROUPS, 12.5, n_tracers=60, observables="projected")
    fit = GROUPS.fit(tracers.select(tracers["r_proj"] < 200))
    inner = tracers.select(tracers["r_proj"] < 200)
    pivot = inner["r_proj"].log().mean().exp()
    assert fit.df.assumed
    assert "assumed by the template" in fit.summary()
    low, _, high = fit.df.dispersion(pivot, "los")
    assert low < inner["v_los"].std() < high
    low, _, high = fit.df.anisotropy(100)
    assert high - low > 0.2  # the hosts' scatter, which these data cannot narrow

    mock = th.mock_tracers(GROUPS, fit, n_tracers=20_000, interloper_fraction=0)
    ring = np.linspace(10, 100, 91)
    inside = integrate.simpson(
        2 * np.pi * ring * fit.df.surface_density(ring).centre.numpy(), x=ring
    )
    assert (mock["r_proj"] < 100).double().mean() == pytest.approx(inside, abs=0.015)


def test_bright_satellites_have_the_df_of_their_own_stellar_mass():
    model = th.HaloModel("galaxies", th.RadialWindow(*WINDOW), rigid=True)
    tracers = th.mock_tracers(model, 12.5, n_tracers=2000, truth={"mstar": 1e10}, observables="v_r")
    mock = th.mock_tracers(model, model.fit(tracers), n_tracers=20_000, observables="v_r")
    plain = th.mock_tracers(model, 12.5, n_tracers=20_000, observables="v_r")
    assert min(stats.ks_2samp(mock[x], tracers[x]).pvalue for x in ("r", "v_r")) > 0.05
    assert stats.ks_2samp(plain["r"], tracers["r"]).pvalue < 1e-6


def test_a_halo_has_one_df_in_a_batch_alone_and_from_a_file(mixed, tmp_path):
    fit = mixed
    th.save_fit(fit, tmp_path / "fit.h5")
    whole = torch.stack(fit.df.anisotropy(RADII))
    assert whole.shape == (3, 3, 3)
    assert fit.relaxed[:2].tolist() == [False, True]
    assert whole[:, :2].isfinite().all()
    assert whole[:, 2].isnan().all()
    stored = th.load_fit(tmp_path / "fit.h5")
    assert torch.allclose(torch.stack(stored[[1, 0, 1]].df.anisotropy(RADII)), whole[:, [1, 0, 1]])
    alone = SATELLITES.fit(th.Tracers(**stars(140)))
    assert torch.allclose(torch.stack(alone.df.anisotropy(RADII)), whole[:, 1], atol=1e-3)
    assert fit["none"].df.density(50).centre.isnan()

    mock = th.mock_tracers(SATELLITES, stored[:2])
    assert mock.labels == ["satellites", "stars"]
    assert mock.halo.bincount().tolist() == [40, 140]
    with pytest.raises(th.InputError, match=r"1 halo\(s\) of this fit have no DF"):
        th.mock_tracers(SATELLITES, fit)


def test_each_population_has_its_own_df():
    window = th.RadialWindow(*WINDOW)
    model = th.HaloModel(
        populations=[th.Population("elvis", window), th.Population("free", window)]
    )
    fit = model.fit([th.mock_tracers(SATELLITES, 12.0, n_tracers=40), th.Tracers(**stars(140))])
    first, second = (fit.df.population(k).anisotropy(50, level=0.95) for k in range(2))
    assert holds(second, BETA)
    assert first.high < BETA
    assert "of population 2" in fit.summary()
    assert len(th.mock_tracers(model, fit.df.population(1))) == 140
    with pytest.raises(th.InputError, match="one population at a time"):
        th.mock_tracers(model, fit)


def test_fits_of_earlier_releases_give_what_they_stored():
    rigid, adapted = (th.load_fit(STORED / f"fit-v{version}.h5") for version in (1, 2))
    model = th.HaloModel("elvis", th.RadialWindow(30, 300), h0=68)
    exact = th.mock_tracers(
        model, rigid.lg_m200[0], rigid.lg_c[0], n_tracers=40_000, observables="v_r"
    )
    rms = exact["v_r"][(exact["r"] - 100).abs() < 15].square().mean().sqrt()
    assert abs(rigid.df.dispersion(100).centre[0] / rms - 1) < 0.03
    with pytest.raises(th.InputError, match=r"earlier release.*Fit the tracers again"):
        adapted.df.anisotropy(100)
    assert "anisotropy" not in adapted[0].summary()
    with pytest.warns(th.HaloWarning, match=r"1 halo\(s\) get NaN"):
        some = replace(rigid, freedom=torch.tensor([[0], [1]])).df.anisotropy(100)
    assert some.centre.isnan().tolist() == [False, True]


def test_units_precision_and_bad_arguments(free, device):
    df = free[1].df
    assert torch.allclose(df.anisotropy(0.05 * units.Mpc).centre, df.anisotropy(50).centre)
    assert df.f(-5e4, [1e3, 1e6]).centre.isnan().tolist() == [False, True]
    assert df.density([]).centre.shape == (0,)
    single = free[0].to(device, torch.float32).fit(th.Tracers(**stars(100))).df.anisotropy(50)
    assert (single.centre.dtype, single.centre.device.type) == (torch.float32, device.type)
    for call, text in (
        (lambda: df.anisotropy(-1), "positive"),
        (lambda: df.anisotropy(50, level=95), "between 0 and 1"),
        (lambda: df.dispersion(50, "x"), "radial, tangential, los"),
        (lambda: df.f(-5e4, -1), "0 or more"),
        (lambda: df.f([1, 2], [1, 2, 3]), "broadcast"),
        (lambda: df.population(1), "1 population"),
        (lambda: th.mock_tracers(*free, 1.0), "lg_c"),
        (lambda: th.mock_tracers(SATELLITES, 12.0), "n_tracers"),
    ):
        with pytest.raises(th.InputError, match=text):
            call()


def test_quantiles_of_a_mixture():
    share, mean, spread = torch.tensor([[0.3, 0.7], [0.0, 2.0], [1.0, 0.2]]).double()
    levels, problem = [0.1, 0.5, 0.9], torch.tensor([1, 1])
    found = mixture_quantiles(problem, share, mean[:, None], spread[:, None], 2, levels)
    held = stats.norm.cdf(found[:, 1], mean, spread) @ share.numpy()
    assert held == pytest.approx(levels, abs=1e-6)
    assert found[:, 0].isnan().all()


def test_the_command_reports_beta(run, tmp_path):
    np.savetxt(
        tmp_path / "a.csv",
        np.stack(list(stars(100).values()), 1),
        delimiter=",",
        header="r,v_r,v_t",
        comments="",
    )
    options = "--template", "free", "--radius", 30, "--radius", 90, "--output", tmp_path / "a.h5"
    (record,) = json.loads(run("fit", tmp_path / "a.csv", *options, "--json")[1])
    fit = th.load_fit(tmp_path / "a.h5")
    low, beta, high = (x.tolist() for x in fit.df.anisotropy(90))
    assert [row["r"] for row in record["anisotropy"]] == [30, 90]
    assert record["anisotropy"][1] == pytest.approx({"r": 90, "lo": low, "beta": beta, "hi": high})
    assert f"{beta:.2f}  {low:.2f} to {high:.2f}" in fit.summary(radii=[90])
    (line,) = th.plot_profiles(fit, "anisotropy").axes[0].lines
    assert line.get_ydata() == pytest.approx(fit.df.anisotropy(line.get_xdata()).centre.numpy())


def test_the_report_leads_with_the_mass_that_central_tracers_measure(free):
    mass, window = steady.generalised_nfw(9.5, 15.0), (0.05, 1.5)
    tracers = th.Tracers(**steady.draw(np.random.default_rng(0), mass, window, 300, 0.0, -2.0))
    report = th.HaloModel("free", prior="flat").fit(tracers).summary()
    lead = next(line for line in report.splitlines() if line.startswith(("M(<", "M200")))
    radius, _, _, value, above, _, _, power, _ = lead.removeprefix("M(<").split()[:9]
    assert 0.2 < float(radius) < 1.5
    assert "M200 is an extrapolation" in report
    assert abs(float(value) - mass(float(radius)) / float(power)) < 3 * float(above.strip("(,"))
    assert "extrapolation" not in free[1].summary()


def test_a_projected_free_df_matches_data_that_end_with_their_window():
    random, drawn = (
        np.random.default_rng(0),
        steady.draw(np.random.default_rng(1), MASS, (1, 100), 600, 0.3, -2.0),
    )
    cosine, turn = random.uniform(-1, 1, (2, 600))
    sine = np.sqrt(1 - cosine**2)
    radius, v_los = (
        drawn["r"] * sine,
        drawn["v_r"] * cosine + drawn["v_t"] * sine * np.cos(np.pi * turn),
    )
    model = th.HaloModel("free", th.RadialWindow(3, 100), interlopers=False)
    fit = model.fit(th.Tracers(r_proj=radius, v_los=v_los))
    mock = th.mock_tracers(model, fit, n_tracers=10_000)
    for name, data in (("r_proj", radius), ("v_los", v_los)):
        assert stats.ks_2samp(mock[name], data[radius > 3]).pvalue > 0.05
    inside, beyond = fit.df.density([85, 115]).centre
    assert beyond < inside / 5
    assert holds(fit.df.anisotropy(30, level=0.95), 0.3)
    assert holds(fit.df.dispersion(20, "los", level=0.95), v_los[abs(radius - 20) < 8].std())
