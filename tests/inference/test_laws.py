"""What any sound probability model obeys, for each kind of table and effect."""

import functools
from dataclasses import dataclass, field

import numpy as np
import pytest
import torch

import torchhalo as th
from tests import steady
from tests.helpers import tensor
from torchhalo.inference.climb import Climb

WINDOW = th.RadialWindow(30, 300)
CYLINDER = [th.RadialWindow(100, 1500), th.VelocityWindow(3000)]
FADES = th.Completeness(lambda r: 1 / (1 + (r / 200) ** 2))
SLOW = th.PhaseSpaceSelection(lambda r, v_r, v_t: 1 / (1 + (v_t / 300) ** 2), (6, 16, 8))
FROM_SUN = {"observables": "heliocentric", "errors": th.MockErrors(0.05, 3, 0.05)}
ON_SKY = {"observables": "projected", "errors": th.MockErrors(v_los=30)}


class Expansion(th.Effect):
    needs_vectors = True
    parameters = (th.Parameter("rate", -5.0, 5.0, scale=0.5),)

    def log_prior(self, values):
        return -0.5 * (values["rate"] / 0.3) ** 2

    def at_nodes(self, data, host):
        if "vx" not in data:
            return {}
        return {f"v{k}": data[f"v{k}"] - host("rate") * data["r"] * data[f"n{k}"] for k in "xyz"}


@dataclass(frozen=True, eq=False)
class Case:
    template: str = "elvis"
    selection: object = WINDOW
    lg_m200: float = 12.0
    options: dict = field(default_factory=dict)
    seen: dict = field(default_factory=dict)
    populations: int = 1
    drawn_without: tuple = ()  # options under which no mock can be drawn
    halos: int = 600  # for the calibration

    def model(self, **options):
        each = [th.Population(self.template, self.selection)] * self.populations
        return th.HaloModel(populations=each, **self.options | options)

    def mock(self, lg_m200, lg_c=None, size=40, seed=0):
        options = {k: x for k, x in self.options.items() if k not in self.drawn_without}
        model = th.HaloModel(self.template, self.selection, **options)
        own = {"n_tracers": size, "departures": True} | self.seen
        seeds = range(seed, seed + self.populations)
        return [th.mock_tracers(model, lg_m200, lg_c, seed=k, **own) for k in seeds]


CASES = {
    "full": Case(halos=1500),
    "v_r": Case(seen={"observables": "v_r"}),
    "v_t": Case(seen={"observables": "v_t"}),
    "v_tot": Case(seen={"observables": "v_tot"}),
    "errors": Case(seen=FROM_SUN, options={"draws": 256}),
    "completeness": Case(selection=[WINDOW, FADES]),
    "unknown completeness": Case(selection=[WINDOW, th.Completeness.unknown()]),
    "phase space": Case(selection=[WINDOW, SLOW], halos=300),
    "mstar": Case("galaxies", seen={"truth": {"mstar": np.geomspace(1e6, 1e9, 40)}}),
    "baryons": Case(options={"baryons": steady.hernquist}),
    "profile": Case(options={"profile": "einasto"}, halos=0),
    "steady": Case("steady"),
    "populations": Case(populations=2),
    "centre": Case(options={"centre": th.MovingCentre()}),
    "own effect": Case(options={"effects": [Expansion()]}),
    "lmc": Case(options={"effects": [th.LMC()]}, drawn_without=("effects",), halos=0),
    "projected": Case("groups", CYLINDER, 14.7, seen=ON_SKY | {"interloper_fraction": 0.05}),
    "members": Case("tng100", CYLINDER, 14.7, {"interlopers": False}, ON_SKY),
    "dwarf": Case(
        "steady",
        th.RadialWindow(0.05, 2),
        10.0,
        {"interlopers": False, "host_velocity_error": 0},
        {"observables": "projected"},
    ),
}
each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


@functools.cache
def fitted(case):
    tracers = case.mock(case.lg_m200, 0.9, seed=1)
    return tracers, case.model().fit(tracers)


def importance_sampled(log_prob, fit):
    """The mean and the deviation of every parameter, by nothing that a fit uses."""
    size, wide = len(fit.names), 2 * fit.errors_total
    quantile = torch.quasirandom.SobolEngine(size, True, seed=0).draw(2**14, dtype=torch.float64)
    cauchy = (torch.pi * (quantile - 0.5)).tan() / 2
    points = fit.params + wide * cauchy
    weight = (log_prob(points) + (4 * cauchy**2).log1p().sum(1)).softmax(0)
    mean = weight @ points
    return mean, (weight @ (points - mean) ** 2).sqrt()


@each_case
def test_the_likelihood_ignores_the_prior(case):
    tracers, fit = fitted(case)
    points = fit.params + tensor([[0], [0.3], [-0.5]]) * fit.errors
    priors = ("mc", "flat", ["mc", th.EnclosedMass(50, 5e11, 3e10)])
    first, *others = (case.model(prior=x).bind(tracers).log_likelihood(points) for x in priors)
    assert first.isfinite().all()
    assert all(torch.equal(first, other) for other in others)


@each_case
def test_a_prior_has_its_gradient(case):
    (tracers, fit), mean = fitted(case), tensor(0.7).requires_grad_()
    model = case.model(prior=th.MassConcentration(mean, 0.0, 0.1))
    (slope,) = torch.autograd.grad(model.log_prob(fit.params, tracers), mean)
    assert float(slope) == pytest.approx(float(fit.lg_c - 0.7) / 0.1**2)


@each_case
def test_the_fit_is_the_mean_and_the_deviation_of_log_prob(case):
    tracers, fit = fitted(case)
    log_prob = case.model().bind(tracers).log_prob
    mean, deviation = importance_sampled(log_prob, fit)
    assert ((fit.params - mean) / deviation).abs().max() < 0.07
    assert fit.errors_total[:2] == pytest.approx(deviation[:2], rel=0.07)
    assert float(log_prob(fit.params)) == pytest.approx(float(fit.log_prob))
    assert fit.lg_m200_err < fit.lg_m200_err_total


@pytest.mark.parametrize(
    "prior",
    [
        "flat",
        ["mc", "hmf"],
        ["flat", th.EnclosedMass(50, 4e11, 2e10)],
        ["mc", lambda halo: -0.5 * ((halo.lg_m200 - 12.5) / 0.002) ** 2],
        ["mc", lambda halo: (halo.lg_m200 > 12.0).double().log()],
    ],
    ids=["flat", "hmf", "a thin ridge", "narrow and far", "an edge"],
)
def test_so_it_is_under_any_prior(prior):
    tracers, model = fitted(CASES["full"])[0], CASES["full"].model(prior=prior)
    fit = model.fit(tracers)
    lg_m200 = fit.lg_m200 + 6 * fit.lg_m200_err_total * torch.linspace(-1, 1, 400)
    grid = torch.cartesian_prod(lg_m200.double(), torch.linspace(0.005, 1.995, 200).double())
    weight = model.log_prob(grid, tracers).softmax(0)
    mean = weight @ grid
    deviation = (weight @ (grid - mean) ** 2).sqrt()
    assert ((fit.params - mean) / deviation).abs().max() < 0.15  # an edge is half a cell off
    assert fit.errors_total == pytest.approx(deviation, rel=0.1)


def assert_combines(model_of, tracers, alone):
    """A measurement as good as the fit, one error away, pulls it about half way."""
    best, error = float(alone.lg_m200), float(alone.lg_m200_err_total)
    prior = ["mc", lambda halo: -0.5 * ((halo.lg_m200 - best - error) / error) ** 2]
    both = model_of(prior=prior).fit(tracers)
    assert 0.3 < (both.lg_m200 - best) / error < 0.65
    assert 0.6 < both.lg_m200_err_total / error < 0.8


@each_case
def test_measurements_combine(case):
    """As the product of the measurement and the fit's whole posterior, which is no Gaussian."""
    tracers, alone = fitted(case)
    error, log_prob = float(alone.lg_m200_err_total), case.model().bind(tracers).log_prob

    def measured(lg_m200):
        return -0.5 * ((lg_m200 - float(alone.lg_m200) - error) / error) ** 2

    both = case.model(prior=["mc", lambda halo: measured(halo.lg_m200)]).fit(tracers)
    mean, deviation = importance_sampled(lambda x: log_prob(x) + measured(x[:, 0]), alone)
    assert float(both.lg_m200) == pytest.approx(float(mean[0]), abs=0.07 * error)
    assert float(both.lg_m200_err_total) == pytest.approx(float(deviation[0]), rel=0.07)
    assert both.lg_m200 - alone.lg_m200 > 0.25 * error


@pytest.mark.parametrize("known", [("v_r", "v_t"), ("v_r",)])
def test_they_do_for_a_free_df_too(known):
    columns = steady.draw(np.random.default_rng(0), steady.generalised_nfw(12, 9), (10, 300), 600)
    tracers = th.Tracers(**{name: columns[name] for name in ("r", *known)})
    model_of = functools.partial(th.HaloModel, "free", th.RadialWindow(10, 300))
    alone = model_of().fit(tracers)
    assert alone.lg_m200_err_total**2 - alone.lg_m200_err**2 > 0.029**2
    assert_combines(model_of, tracers, alone)
    if known == ("v_r",):
        return  # its grid takes minutes
    low, centre, high = model_of().posterior_grid(tracers, size=21).interval("lg_m200")
    assert abs(centre - alone.lg_m200) < 0.15 * alone.lg_m200_err_total
    assert float(high - low) / 2 == pytest.approx(float(alone.lg_m200_err_total), rel=0.15)


def test_a_rigid_fit_says_what_it_leaves_out_of_a_combination():
    tracers, model_of = fitted(CASES["full"])[0], CASES["full"].model
    with pytest.warns(th.HaloWarning, match="leaves out the scatter among halos"):
        model_of(prior=["mc", th.EnclosedMass(50, 4e11, 4e10)], rigid=True).fit(tracers)
    assert not any("leaves out" in text for text in model_of(rigid=True).fit(tracers).warnings)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.halos])
def test_errors_hold_on_the_models_own_mocks(name):
    case, random = CASES[name], np.random.default_rng(1)
    lg_m200 = case.lg_m200 + random.uniform(-0.2, 0.3, case.halos)
    relation = th.load_template(case.template).info.concentration
    lg_c = relation.mean(tensor(lg_m200)).numpy() + random.normal(0, relation.scatter, case.halos)
    fit = case.model().fit(case.mock(lg_m200, lg_c))
    miss = (fit.lg_m200.numpy() - lg_m200) / fit.lg_m200_err_total.numpy()
    noise = 2 / case.halos**0.5
    assert fit.converged.double().mean() > 0.995
    assert abs(miss.mean()) < 0.1 + noise, miss.mean()
    assert abs(miss.std() - 1) < 0.1 + noise, miss.std()


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("full", "vx"),
        ("v_r", "v_r"),
        ("errors", "v_los"),
        ("mstar", "vy"),
        ("centre", "vz"),
        ("steady", "vx"),
    ],
)
def test_one_wild_row_changes_little_and_is_named(name, column):
    case = CASES[name]
    model, (tracers,) = case.model(), case.mock([12.0] * 20)
    wild = torch.arange(len(tracers)) % 40 == 0
    columns = tracers.columns | {column: tracers[column].masked_fill(wild, 3000.0)}
    with pytest.warns(th.HaloWarning, match="row 1, .*row 41.*outlier"):
        spoiled = model.fit(th.Tracers(**columns, halo=tracers.halo))
    assert (spoiled.tracer_flags[wild] & th.Flag.OUTLIER > 0).all()
    assert "outliers" in spoiled.summary()
    shift = spoiled.lg_m200 - model.fit(tracers.select(~wild)).lg_m200
    assert (shift / spoiled.lg_m200_err_total).abs().max() < 0.4


@each_case
def test_a_halo_ignores_its_batch(case):
    tracers, model = case.mock([case.lg_m200, case.lg_m200 + 0.2], seed=2), case.model()
    alone = [th.Tracers(**one.select(one.halo == 1).columns) for one in tracers]
    assert model.fit(tracers).params[1] == pytest.approx(model.fit(alone).params, abs=1e-6)


@pytest.mark.parametrize("name", ["full", "v_r", "errors", "mstar", "populations", "projected"])
def test_log_prob_and_the_fit_have_gradients_in_the_data(name):
    case = CASES[name]
    (first, *others), fit = fitted(case)
    model, column = case.model(), next(x for x in ("vx", "v_r", "v_los") if x in first)
    direction = tensor(np.random.default_rng(0).normal(size=len(first)))

    def values(step):
        tracers = [
            th.Tracers(**first.columns | {column: first[column] + step * direction}),
            *others,
        ]
        return torch.stack([model.log_prob(fit.params, tracers), model.fit(tracers).lg_m200])

    found = torch.autograd.functional.jacobian(values, tensor(0.0))
    assert found == pytest.approx((values(0.05) - values(-0.05)) / 0.1, rel=0.03)


def test_the_fit_has_a_gradient_in_its_prior():
    tracers, model_of = fitted(CASES["full"])[0], CASES["full"].model

    def lg_c(mean):
        return model_of(prior=th.MassConcentration(mean, -0.077, 0.11)).fit(tracers).lg_c

    found = torch.autograd.functional.jacobian(lg_c, tensor(0.9))
    assert float(found) == pytest.approx(float(lg_c(0.91) - lg_c(0.89)) / 0.02, rel=0.03)


def test_log_prob_climbs_once_for_the_same_tracers(monkeypatch):
    climbs, climb = [], Climb.of
    monkeypatch.setattr(Climb, "of", lambda *given: climbs.append(1) or climb(*given))
    model, (tracers,) = CASES["full"].model(), CASES["full"].mock(12.0)
    point = tensor([12.0, 0.9]).requires_grad_()
    for _ in range(3):
        (first := model.log_prob(point, tracers)).backward()
    assert len(climbs) == 1
    tracers["vx"].numpy()[0] += 100  # in place, behind torch's back
    assert model.log_prob(point, tracers) != first
    assert len(climbs) == 2


def test_splitting_a_table_does_not_shrink_what_no_data_can_show():
    (whole,) = CASES["full"].mock(12.0, size=4000, seed=3)
    halves = [whole.select(slice(k, None, 2)) for k in range(2)]
    one, two = CASES["full"].model().fit(whole), CASES["populations"].model().fit(halves)
    assert float(two.lg_m200_err_total) == pytest.approx(float(one.lg_m200_err_total), rel=0.15)


def test_the_other_reading_is_that_of_the_steady_template():
    columns = steady.draw(
        np.random.default_rng(0), steady.generalised_nfw(12, 9), (30, 300), 150, -0.2, -1.4
    )
    tracers = th.Tracers(**columns, rmin=30.0, rmax=300.0)
    default, named = (th.HaloModel(name).fit(tracers) for name in ("galaxies", "steady"))
    assert float(default.lg_m200_steady) == pytest.approx(float(named.lg_m200), abs=0.01)
    assert abs(named.lg_m200 - 12) < 2 * named.lg_m200_err_total
    assert default.lg_m200 - named.lg_m200 > default.lg_m200_err_total
    assert "--template steady" in default.summary()
    assert "mere steady state" not in named.summary()


def test_log_prob_sees_a_selection_that_changes_in_place():
    (tracers,), point, limit, strength = (
        CASES["full"].mock(12.0),
        tensor([12, 0.9]),
        np.array(300.0),
        [0],
    )
    odd = th.PhaseSpaceSelection(
        lambda r, v_r, v_t: 1 / (1 + strength[0] * (v_r - v_t) ** 2), (6, 8, 4)
    )
    window = th.RadialWindow(30, limit)
    model = th.HaloModel("elvis", [window, odd])
    for window.rmax, strength[0] in ((limit, 0), (limit / 2, 0), (limit / 2, 1e-4)):
        fresh = th.HaloModel("elvis", [window, odd]).log_prob(point, tracers)
        assert model.log_prob(point, tracers) == fresh


def test_a_prior_that_cannot_be_integrated_is_no_converged_fit():
    model = CASES["full"].model(prior=["mc", lambda halo: halo.lg_m200 * torch.nan])
    with pytest.warns(th.HaloWarning, match="did not converge"):
        assert not model.fit(fitted(CASES["full"])[0]).measured


def test_an_effect_that_the_speeds_cannot_tell_from_the_mass_only_widens_the_error():
    class Faster(th.Effect):
        parameters = (th.Parameter("faster", -torch.inf, torch.inf, scale=0.1),)

        def log_prior(self, values):
            return -0.5 * (values["faster"] / 0.1) ** 2

        def host_state(self, state, halo, template):
            return {"log_v_s": state["log_v_s"] + state["faster"]}

    tracers = th.mock_tracers(CASES["full"].model(), 12.0, 0.9, n_tracers=2000)
    plain, wider = (CASES["full"].model(effects=x).fit(tracers) for x in ([], [Faster()]))
    assert wider.lg_m200_err_total > 1.5 * plain.lg_m200_err_total
    assert abs(wider.lg_m200 - plain.lg_m200) < 0.3 * wider.lg_m200_err_total


def test_the_centres_prior_holds_a_zero_point_of_the_velocities():
    (tracers,), fit = fitted(CASES["full"])
    moved = (tracers.columns | {"vx": tracers["vx"] + step} for step in (-20, 0, 20))
    below, at, above = (CASES["full"].model().log_prob(fit.params, th.Tracers(**x)) for x in moved)
    dispersion = torch.stack([tracers[f"v{k}"] for k in "xyz"]).std()
    expected = dispersion * (0.25**2 + 1 / 40) ** 0.5
    assert float(20 / (2 * at - above - below).sqrt()) == pytest.approx(float(expected), rel=0.25)
