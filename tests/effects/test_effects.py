"""Each observational effect, applied to closed-form mocks by a few lines of NumPy."""

import numpy as np
import pytest

import torchhalo as th
from tests import closed_form, sky
from tests.closed_form import cartesian, draw, first_found, spherical
from tests.helpers import EXACT, assert_honest, bias_and_coverage, halos
from torchhalo.templates.cylinder import Cylinder

HALOS, SIZE = 2000, 40
WINDOW = th.RadialWindow(30, 300)


def fit(columns, *selection, window=WINDOW, **options):
    options = {"rigid": "r_proj" not in columns} | options
    return th.HaloModel(EXACT, [window, *selection], **options).fit(th.Tracers(**columns))


def assert_both_honest(columns, *selection, **options):
    """These halos have the template's very DF, so the default's errors are a little wide."""
    assert_honest(fit(columns, *selection, **options), 12)
    fewer = {name: x[:500] if np.ndim(x) > 1 else x for name, x in columns.items()}
    assert_honest(fit(fewer, *selection, rigid=False, **options), 12, 0.03, (0.63, 0.85))


def assert_biased(columns, **options):
    assert abs(bias_and_coverage(fit(columns, rigid=True, **options), 12)[0]) > 0.03


@pytest.mark.parametrize("known", ["full", "v_r", "v_t", "v_tot", "mixed"])
def test_incomplete_velocities(known):
    random, *truth = halos(1, HALOS)
    r, v_r, v_t = spherical(*draw(random, *truth, 30, 300, SIZE))
    kind = (
        random.choice(["full", "v_r", "v_t", "v_tot", "r"], r.shape) if known == "mixed" else known
    )
    columns = {"v_r": v_r, "v_t": v_t, "v_tot": np.hypot(v_r, v_t)}
    kept = {k: np.where((kind == k) | (kind == "full"), x, np.nan) for k, x in columns.items()}
    assert_both_honest({"r": r} | kept)


def test_a_window_for_each_tracer():
    random, *truth = halos(2, HALOS)
    near, far = (cartesian(*draw(random, *truth, 30, rmax, SIZE // 2)) for rmax in (55, 300))
    columns = {name: np.hstack([near[name], far[name]]) for name in near}
    assert_both_honest(columns | {"rmax": np.repeat([55, 300], SIZE // 2)})
    assert_biased(columns)


def test_a_completeness():
    def fades(r):
        return 1 / (1 + (r / 70) ** 3)

    random, *truth = halos(3, HALOS)
    position, velocity = draw(random, *truth, 30, 300, 500)
    found = random.random(position.shape[:2]) < fades(np.linalg.norm(position, axis=-1))
    columns = cartesian(*first_found(found, SIZE, position, velocity))
    assert_both_honest(columns, th.Completeness(fades))
    assert_biased(columns)


def test_a_selection_on_velocity():
    def slow(r, v_r, v_t):
        return 1 / (1 + (v_t / 170) ** 4)

    random, *truth = halos(4, HALOS)
    position, velocity = draw(random, *truth, 30, 300, 120)
    found = random.random(position.shape[:2]) < slow(*spherical(position, velocity))
    columns = cartesian(*first_found(found, SIZE, position, velocity))
    assert_both_honest(columns, th.PhaseSpaceSelection(slow, nodes=(8, 24, 8)))
    assert_biased(columns)


def test_a_survey_depth():
    random, *truth = halos(5, HALOS)
    columns = sky.from_sun(*draw(random, *truth, 30, 300, 300))
    columns["M_V"] = random.uniform(-5, -1, (HALOS, 300))
    found = columns["distance"] < 1000 * 10 ** (-0.187 * columns["M_V"] - 1.58)
    columns = dict(zip(columns, first_found(found, SIZE, *columns.values()), strict=True))
    assert_both_honest(columns, th.SurveyDepth.preset("walsh"))
    assert_biased(columns)


def test_measurement_errors_with_gaps():
    random, *truth = halos(6, HALOS)
    columns = sky.from_sun(*draw(random, *truth, 22, 400, 100))
    errors = {"distance": 0.05 * columns["distance"], "v_los": 5.0}
    errors["pmra"] = errors["pmdec"] = 10 ** random.uniform(-1.7, -0.5, (HALOS, 100))
    for name, error in errors.items():
        columns[name] = random.normal(columns[name], error)
    errors["distance"] = 0.05 * columns["distance"]
    gap = random.random((HALOS, 100))
    columns["v_los"][gap < 0.1] = columns["pmra"][gap > 0.8] = columns["pmdec"][gap > 0.8] = np.nan
    columns |= {f"{name}_err": error + 0 * gap for name, error in errors.items()}
    r = np.linalg.norm(
        sky.from_centre(columns["ra"], columns["dec"], columns["distance"])[0], axis=-1
    )
    columns = dict(
        zip(columns, first_found((r > 30) & (r < 300), SIZE, *columns.values()), strict=True)
    )
    assert_both_honest(columns, draws=256)
    assert_biased({name: x for name, x in columns.items() if "_err" not in name}, draws=256)


def test_a_moving_centre():
    random, *truth = halos(7, HALOS)
    position, velocity = draw(random, *truth, 30, 300, SIZE)
    motion = random.normal(0, 30, (HALOS, 1, 3))
    columns = cartesian(position, velocity + motion)
    moving = fit(columns, centre=th.MovingCentre(30))
    assert_both_honest(columns, centre=th.MovingCentre(30))
    assert_biased(columns)
    pulls = (moving.params[:, 2:].numpy() - motion[:, 0]) / moving.errors[:, 2:].numpy()
    assert pulls.std() == pytest.approx(1, abs=0.06)


def test_a_clump_counts_as_about_one_tracer():
    random, *truth = halos(12, HALOS)
    position, velocity = draw(random, *truth, 30, 300, SIZE)
    assert_both_honest(cartesian(position, velocity), temper_clumps=True)
    rows = np.append(np.arange(SIZE), np.zeros(15, int))
    clumped = cartesian(position[:, rows], random.normal(velocity[:, rows], 3))
    assert_both_honest(clumped, temper_clumps=True)
    assert bias_and_coverage(fit(clumped, rigid=True), 12)[1] < 0.5


def test_two_populations_with_their_own_templates_and_windows():
    random, *truth = halos(8, HALOS)
    inner = th.Tracers(**cartesian(*draw(random, *truth, 20, 100, SIZE // 2)))
    outer = th.Population("tng100", th.RadialWindow(80, 300))
    others = th.mock_tracers(th.HaloModel(populations=[outer]), *truth, n_tracers=SIZE // 2)
    model = th.HaloModel(
        populations=[th.Population(EXACT, th.RadialWindow(20, 100)), outer], rigid=True
    )
    both = model.fit([inner, others])
    assert_honest(both, 12)
    assert (both.n_tracers == SIZE).all()
    default = th.HaloModel(populations=model.populations).fit([inner, others])
    assert_honest(default, 12, 0.03, (0.63, 0.85))


def in_projection(random, lg_m, lg_c, size, window, vmax, interlopers=0.0):
    depth = EXACT.info.depth * closed_form.r200(lg_m)
    position, velocity = draw(
        random, lg_m, lg_c, window[0], np.hypot(depth, window[1]), 6 * size + 50
    )
    radius, v_los = np.hypot(position[..., 0], position[..., 1]), velocity[..., 2]
    found = (abs(position[..., 2]) < depth[:, None]) & (abs(v_los) < vmax)
    radius, v_los = first_found(
        found & (radius > window[0]) & (radius < window[1]), size, radius, v_los
    )
    stray = random.random(radius.shape) < interlopers
    radius = np.where(stray, np.sqrt(random.uniform(*np.square(window), radius.shape)), radius)
    return {
        "r_proj": radius,
        "v_los": np.where(stray, random.uniform(-vmax, vmax, radius.shape), v_los),
    }, stray


@pytest.mark.parametrize("fraction", [0, 0.2])
def test_projected_clusters_with_and_without_interlopers(fraction):
    columns, stray = in_projection(*halos(9, HALOS, 14.0), 100, (50, 1000), 2500, fraction)
    selection = [th.RadialWindow(50, 1000), th.VelocityWindow(2500)]
    # These mocks have no neighbours. Where they have no field either, its prior leaves 3%.
    bare = EXACT.with_info(cylinder=Cylinder(neighbours=1e-6))
    model, tracers = th.HaloModel(bare, selection), th.Tracers(**columns)
    mixed = model.fit(tracers)
    # These halos have the template's very DF, so the prior on departures widens their errors.
    assert_honest(mixed, 14, 0.05 if fraction else 0.03, (0.63, 0.8))
    # The share is a posterior mean, which its prior draws up by a part of its error.
    allowed = max(0.015, 0.5 * float(mixed.errors[:, 2].median()))
    assert float(mixed.params[:, 2].mean()) == pytest.approx(fraction or 0.03, abs=allowed)
    plain = th.HaloModel(EXACT, selection, interlopers=False).fit(tracers)
    if fraction == 0:
        assert_honest(plain, 14, 0.03, (0.63, 0.8))
    else:
        assert bias_and_coverage(plain, 14)[0] > 0.3
        member = model.tracer_posteriors(tracers, mixed)["p_member"].numpy()
        for rows in (member < 0.3, (member > 0.3) & (member < 0.8), member > 0.8):
            assert 1 - stray.ravel()[rows].mean() == pytest.approx(member[rows].mean(), abs=0.05)


def test_a_stack_with_a_velocity_cut():
    stacks = 200
    columns, _ = in_projection(*halos(10, 100 * stacks), 4, (10, 300), 275)
    columns = {name: x.reshape(stacks, 400) for name, x in columns.items()}
    for interlopers in (False, True):
        found = fit(
            columns,
            th.VelocityWindow(275),
            window=th.RadialWindow(10, 300),
            interlopers=interlopers,
        )
        assert abs(bias_and_coverage(found, 12)[0]) < 0.05


def test_a_stack_with_a_power_law():
    random = np.random.default_rng(11)
    lg_stars = random.uniform(10, 11, 3000)
    lg_m = 12 + 0.8 * (lg_stars - 10.5)
    columns, _ = in_projection(random, lg_m, np.full(3000, 0.94), 4, (10, 300), 1000)
    columns = {k: x.ravel() for k, x in columns.items()} | {"host_property": lg_stars.repeat(4)}
    options = {"power_law": th.PowerLaw(10.5), "interlopers": False}
    found = fit(columns, window=th.RadialWindow(10, 300), **options)
    assert found.names == ("lg_m200", "lg_c", "mass_slope")
    assert (abs(found.params.numpy() - [12, 0.94, 0.8]) < 3 * found.errors.numpy()).all()
    assert found.errors[2] < 0.04
