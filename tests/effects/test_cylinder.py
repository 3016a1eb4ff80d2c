"""Interlopers, the host's velocity and the window, in projected fits."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchhalo as th
from tests.helpers import tensor
from tests.observe.brute_force import integral

WINDOW = [th.RadialWindow(30, 900), th.VelocityWindow(3000)]
MODEL = th.HaloModel("tng100", WINDOW)


def mock(lg_m200=14.0, model=MODEL, n_tracers=60, **options):
    return th.mock_tracers(model, lg_m200, n_tracers=n_tracers, observables="projected", **options)


def changed(tracers, **columns):
    halo = None if tracers.labels is None else tracers.halo
    return th.Tracers(halo=halo, **tracers.columns | columns)


def quietly(model, tracers):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", th.HaloWarning)
        return model.fit(tracers)


@pytest.mark.parametrize("error", [0, 2000])
def test_the_mixture_integrates_to_one_over_its_window(error):
    window = [th.RadialWindow(30, 900), th.VelocityWindow(900)]
    model = th.HaloModel("tng100", window)
    own = {"interloper_fraction": 0.2, "log_neighbours": -1.0, "v_offset": 200.0}
    own |= {"speed_shift": 0.3, "speed_slope": -0.1, "density_slope": -0.5, "density_curve": 0.2}
    # The units follow the table, so those of one table must serve for all.
    table = mock(n_tracers=20)
    fixed = model._problem(changed(table, v_los_err=0 * table["v_los"] + error)).whole()

    def density(radius, v_los):
        tracers = th.Tracers(r_proj=radius, v_los=v_los, v_los_err=error)
        likelihood = model._problem(tracers).whole().posterior.likelihoods[0]
        likelihood = replace(likelihood, fixed=fixed.posterior.likelihoods[0].fixed)
        values = {**fixed.guess, **{name: tensor([x]) for name, x in own.items()}}
        ((_, log_p, _),) = likelihood.per_tracer(values)
        return 2 * np.pi * radius * log_p.exp().numpy()

    assert integral(density, (30, 900), (-900, 900), rtol=1e-4) == pytest.approx(1, abs=5e-4)


def test_a_wrong_redshift_is_fitted_and_reported():
    tracers = mock()
    right = MODEL.fit(tracers)
    with pytest.warns(th.HaloWarning, match="km/s against the host"):
        wrong = MODEL.fit(changed(tracers, v_los=tracers["v_los"] - 600))
    (record,) = wrong.to_records()
    assert wrong.names == ("lg_m200", "lg_c", "interloper_fraction")
    assert record["lg_m200"] == pytest.approx(float(right.lg_m200), abs=0.02)
    assert record["v_offset"] == pytest.approx(-600, abs=2 * record["v_offset_err"])


def test_heliocentric_velocities_given_as_relative_ones(run, tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("Rproj(kpc),Vel(km/s)\n45,230\n90,150\n150,215\n230,175\n")
    status, _, err = run("fit", path)
    assert status == 0
    assert "against the host" in err
    assert "not measured" in err


def test_a_stated_error_narrows_the_prior_and_zero_fixes_the_host():
    tracers = mock(n_tracers=10)
    errors = [
        MODEL.fit(x).marginalized["v_offset_err"] for x in (tracers, changed(tracers, host_v_err=5))
    ]
    assert errors[1] < 35 < errors[0]
    fixed = th.HaloModel("tng100", WINDOW, host_velocity_error=0).fit(tracers)
    assert "v_offset" not in fixed.marginalized


def test_poor_groups_do_not_escape():
    source = th.HaloModel("tng100", th.RadialWindow(30, 450))
    tracers = mock(np.full(200, 13.0), source, 6)
    fit, members = (quietly(th.HaloModel("tng100", interlopers=x), tracers) for x in (True, False))
    offset = fit.lg_m200 - 13
    assert offset.std() < 0.42
    assert offset.abs().max() < 2  # by chance alone, one dispersion in 200 is 1.6 dex low
    assert (members.lg_m200 - 13).median().abs() < 0.12
    # The prior takes two of six for interlopers, which these mocks lack.
    assert offset.median().abs() < 0.7 * fit.lg_m200_err_total.median()


def test_what_lies_far_from_the_host_has_no_say():
    tracers, random = mock(n_tracers=150, interloper_fraction=0.1), np.random.default_rng(0)
    # A field out to 7 Mpc, and a rich neighbour at 5 Mpc.
    radius = np.append(np.sqrt(random.uniform(900**2, 7000**2, 890)), random.normal(5000, 400, 300))
    v_los = np.append(random.uniform(-3000, 3000, 890), random.normal(800, 900, 300))
    raw = th.Tracers(
        r_proj=np.append(tracers["r_proj"], radius), v_los=np.append(tracers["v_los"], v_los)
    )
    with pytest.warns(th.HaloWarning, match="narrowed"):
        found = th.HaloModel("tng100").fit(raw)
    assert found.window[0, 1] < 2000
    # Alone in the ring that is added, the field makes the members look more central.
    assert float(found.lg_m200) == pytest.approx(float(MODEL.fit(tracers).lg_m200), abs=0.1)
    given = quietly(th.HaloModel("tng100", th.RadialWindow(None, 4000)), raw)
    assert float(given.lg_m200) == pytest.approx(float(found.lg_m200), abs=0.005)


@pytest.mark.parametrize("interlopers", [True, False])
def test_one_huge_error_moves_nothing(interlopers):
    model = th.HaloModel("tng100", WINDOW, interlopers=interlopers)
    tracers = mock(n_tracers=400, errors=th.MockErrors(v_los=30))
    before = float(model.fit(tracers).lg_m200)
    tracers["v_los"][0], tracers["v_los_err"][0] = 2800, 3000
    assert float(model.fit(tracers).lg_m200) == pytest.approx(before, abs=0.01)


def test_photometric_errors_give_honest_intervals_or_no_measurement():
    model = th.HaloModel("tng100", [WINDOW[0], th.VelocityWindow(3000)], interlopers=False)
    masses = np.full(300, 14.0)
    fit = quietly(model, mock(masses, model, errors=th.MockErrors(v_los=450)))
    assert 0.6 < ((fit.lg_m200 - 14).abs() < fit.lg_m200_err).double().mean() < 0.76
    fit = quietly(model, mock(masses[:40], model, errors=th.MockErrors(v_los=2250)))
    assert fit.measured.double().mean() < 0.1


def test_c_is_not_read_off_the_spread_of_the_galaxies():
    tracers = mock(n_tracers=1000)
    central = tracers.select(
        torch.rand(1000, generator=torch.manual_seed(0)) < 150 / tracers["r_proj"]
    )
    fit = quietly(MODEL, central)
    assert fit.p_incomplete > 0.5
    assert "distant tracers seem to be missing" in fit.summary()
    assert MODEL.fit(tracers).template_ok
    assert quietly(th.HaloModel("tng100", WINDOW, rigid=True), central).lg_c > fit.lg_c + 0.3
    assert float(quietly(MODEL, central).lg_c) == pytest.approx(
        float(MODEL.fit(tracers).lg_c), abs=0.15
    )


@pytest.mark.parametrize("fraction", [0, 0.1])
def test_an_unknown_completeness(fraction):
    fading = th.HaloModel("tng100", [*WINDOW, th.Completeness(lambda r: 1 / (1 + (r / 200) ** 2))])
    tracers = mock(np.full(20, 14.0), fading, 150, interloper_fraction=fraction)
    model = th.HaloModel("tng100", [*WINDOW, th.Completeness.unknown()], interlopers=fraction > 0)
    assert float(quietly(model, tracers).lg_m200.mean()) == pytest.approx(14, abs=0.06)
    assert float(quietly(MODEL, tracers).lg_m200.mean()) > 14.1


def test_each_halo_has_its_own_critical_density(tmp_path):
    redshifts, tracers = [0.0, 0.5, 1.0], mock([13.8, 14.0, 14.2], n_tracers=30)
    tracers = changed(tracers, host_redshift=torch.tensor(redshifts)[tracers.halo])
    shuffled = tracers.select(np.random.default_rng(0).permutation(len(tracers)))
    th.save_fit(quietly(MODEL, shuffled), tmp_path / "fit.h5")
    together = th.load_fit(tmp_path / "fit.h5").to_records()
    for k, redshift in enumerate(redshifts):
        own = {name: tracers[name][tracers.halo == k] for name in ("r_proj", "v_los")}
        alone = quietly(th.HaloModel("tng100", WINDOW, redshift=redshift), th.Tracers(**own))
        assert together[k]["redshift"] == redshift
        for name in ("lg_m200", "r200", "v_offset"):
            assert together[k][name] == pytest.approx(alone.to_records()[0][name], rel=1e-6)


def test_coma_with_no_window(data):
    coma = th.read_tracers(data / "projected" / "coma_desi.dat")
    fit = quietly(th.HaloModel("groups", redshift=0.023), coma)
    assert float(fit.lg_m200) == pytest.approx(15.02, abs=0.1)
    assert abs(fit.lg_c - np.log10(2.8)) < 1.96 * fit.lg_c_err_total


def test_a_mere_field_is_not_measured():
    random = np.random.default_rng(0)
    field = th.Tracers(
        r_proj=np.sqrt(random.uniform(30**2, 900**2, (40, 30))),
        v_los=random.uniform(-3000, 3000, (40, 30)),
    )
    assert quietly(MODEL, field).measured.sum() <= 2


def test_a_sheet_of_galaxies_is_not_measured():
    """It is narrow in velocity, as a halo is, but no denser near the host."""
    random = np.random.default_rng(0)
    radius = np.sqrt(random.uniform(30**2, 900**2, (20, 80)))
    fit = quietly(MODEL, th.Tracers(r_proj=radius, v_los=random.normal(0, 200, radius.shape)))
    assert fit.measured.sum() <= 4
    assert all("hardly denser near the host" in cause for cause in fit.faults.values())


def test_the_flat_heart_of_a_cluster_is_measured():
    model = th.HaloModel("tng100", [th.RadialWindow(50, 600), WINDOW[1]])
    assert quietly(model, mock([15.0] * 50, model, n_tracers=100)).measured.sum() >= 49


def test_lopsided_galaxies_are_not_measured():
    tracers, random = mock([14.0] * 100), np.random.default_rng(0)
    even, aside = (random.uniform(0, end, len(tracers)) for end in (360, 120))
    assert quietly(MODEL, changed(tracers, position_angle=even)).measured.sum() >= 98
    with pytest.warns(th.HaloWarning, match="to one side of the host"):
        assert not MODEL.fit(changed(tracers, position_angle=aside)).measured.any()


def test_large_errors_do_not_let_the_spread_of_the_galaxies_set_the_mass():
    """The same velocities, with radii that are too central, and errors as large as they are."""
    exact = mock([14.0] * 150)
    noise = np.random.default_rng(0).normal(0, 450, len(exact))
    central = changed(exact, r_proj=30 + (exact["r_proj"] - 30) ** 1.3 / 870**0.3)
    blurred = changed(central, v_los=exact["v_los"].numpy() + noise, v_los_err=450 + 0 * noise)
    sharp, blurred = (quietly(MODEL, x).lg_m200.median() for x in (central, blurred))
    assert abs(blurred - sharp) < 0.1


def test_a_member_list_with_no_vmax_keeps_its_tails():
    tracers, open_ended = mock([14.0] * 100), th.HaloModel("tng100", WINDOW[0])
    fit = quietly(open_ended, tracers)
    assert abs((fit.lg_m200 - quietly(MODEL, tracers).lg_m200).median()) < 0.03
    # The fastest of 60 lies at about 2.5 dispersions, and the window must reach far past it.
    assert fit.window[:, 0, 2].median() > 5 * tracers["v_los"].std()


def test_a_deep_cone_keeps_its_host():
    members, random = mock(13.5, n_tracers=30), np.random.default_rng(0)
    radius = np.append(members["r_proj"], random.uniform(30, 35, 8))
    cone = th.Tracers(r_proj=radius, v_los=np.append(members["v_los"], np.linspace(1e4, 9e4, 8)))
    fit = quietly(th.HaloModel("tng100", WINDOW[0]), cone)
    assert abs(fit.lg_m200 - quietly(MODEL, members).lg_m200) < 0.15
