from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import integrate

import torchhalo as th
from tests import closed_form, steady
from tests.helpers import tensor, write_csv
from torchhalo.df.relaxed.sightlines.grid import Grid
from torchhalo.df.relaxed.sightlines.rows import exact_term, reading
from torchhalo.observe.nodes.phase_space import complete
from torchhalo.results.fit import join_hidden

pytestmark = pytest.mark.filterwarnings("ignore::torchhalo.HaloWarning")
WINDOW = [th.RadialWindow(5, 80), th.VelocityWindow(700)]
FEW = {"interlopers": False, "host_velocity_error": 0}  # parameters, and so a quick fit
HALO = steady.generalised_nfw(12.0, 9.0)


def mass(r):
    return HALO(r) + steady.hernquist(r)


def vectors(seed, size, beta=0.3):
    """Positions and velocities [size, 3] in a halo with baryons."""
    random = np.random.default_rng(seed)
    own = steady.draw(random, mass, (4, 1000), size, beta, slope=-4.5)
    outward, other = random.normal(size=(2, size, 3))
    across = np.cross(outward, other)
    outward, across = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (outward, across))
    velocity = own["v_r"][:, None] * outward + own["v_t"][:, None] * across
    return own["r"][:, None] * outward, velocity


def projected(seed, size, **more):
    position, velocity = vectors(seed, size)
    return th.Tracers(r_proj=np.hypot(*position[:, :2].T), v_los=velocity[:, 2], **more)


def free(selection=WINDOW, **options):
    radii = np.geomspace(0.1, 3000, 60)
    baryons = {"r": radii, "mass": steady.hernquist(radii)}
    return th.HaloModel("free", selection, baryons=baryons, **options)


def plain(**options):
    return free(**FEW, **options)


def test_the_table_is_the_projection_of_an_anisotropic_gaussian():
    grid = Grid(*tensor([0.5, 30.0, 0.4, closed_form.SIGMA2**0.5]), projected=True)
    nodes = grid.term().data
    energy = tensor(closed_form.potential(nodes["r"].numpy())) + nodes["speed2"] / 2
    f = (-(energy + nodes["momentum2"] / (2 * closed_form.R_A**2)) / closed_form.SIGMA2).exp()
    table = grid.projector()(f.flatten(1)).log()
    pairs = torch.cartesian_prod(tensor([0.7, 3.0, 7.0]), tensor([0.0, 0.2, -0.5, 0.75]))
    found = reading(grid, exact_term(*pairs.T, pairs[:, 0].long()).data).at(table, None).log_sum

    def exact(radius, v_los):
        def along(z):
            r = np.hypot(radius, z)
            variance = closed_form.SIGMA2 * (1 - radius**2 / (r**2 + closed_form.R_A**2))
            gaussian = np.exp(-(v_los**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
            return 2 * closed_form.density(r) * gaussian

        return integrate.quad(along, 0, 600, points=[1, 10, 100])[0]

    error = abs(found.numpy() - np.log([exact(*x) for x in pairs.tolist()]))
    assert np.median(error) < 0.01
    assert error.max() < 0.1  # beyond three dispersions


@pytest.fixture(scope="module")
def crowded():
    """400 members with errors, and 40 interlopers."""
    members, random = projected(0, 750), np.random.default_rng(0)
    radius = np.append(members["r_proj"], np.sqrt(random.uniform(5**2, 80**2, 40)))
    velocity = np.append(members["v_los"], random.uniform(-700, 700, 40))
    error = random.choice([10.0, 80.0], len(radius))
    tracers = th.Tracers(r_proj=radius, v_los=random.normal(velocity, error), v_los_err=error)
    return free(), tracers, free().fit(tracers)


def test_mass_and_membership_among_interlopers(crowded):
    model, tracers, fit = crowded
    low, best, high = fit.enclosed_mass_band(15.0)
    assert fit.measured
    assert 1.05 < high / best < 1.4
    assert abs(np.log(float(best) / mass(15.0))) < np.log(float(high / low))
    member = model.tracer_posteriors(tracers, fit)["p_member"]
    assert member[:-40].nanmean() > 0.9
    assert member[-40:].nanmean() < 0.5


def test_a_fit_has_the_derivatives_of_log_prob(crowded):
    model, tracers, fit = crowded
    posterior = model._problem(tracers).whole().posterior
    x = join_hidden(posterior.parameters, fit)[0] + tensor([0.1, 0.05, 0.02, 0.0, 5.0, 0.01])
    _, slope, hessian = posterior.derivatives(x)
    (exact,) = torch.autograd.grad(
        posterior.log_prob(x.requires_grad_()).sum(), x, create_graph=True
    )
    assert slope.numpy() == pytest.approx(exact.detach().numpy(), rel=1e-3, abs=1e-4)
    (row,) = torch.autograd.grad(exact[0, 0], x)
    assert hessian[0, 0, :2].numpy() == pytest.approx(row[0, :2].numpy(), rel=0.02)


def test_the_evidence_is_normalised():
    """Over all that one more row could be, the evidence with it adds up to that without."""
    tracers = projected(1, 300)
    likelihood = plain()._problem(tracers).whole().posterior.likelihoods[0]
    values = {"lg_m200": tensor([12.0]), "lg_c": tensor([0.95])}
    ((term, log_p, _),) = likelihood.per_tracer(values)
    radius, velocity = tensor(np.geomspace(5, 80, 60)), tensor(np.linspace(-700, 700, 141))
    pairs = torch.cartesian_prod(radius, velocity)
    at_nodes = likelihood.node_weights(values)
    density = at_nodes(exact_term(*pairs.T, 0 * pairs[:, 0].long())).view(60, -1).exp()
    total = torch.trapezoid(2 * torch.pi * radius * torch.trapezoid(density, velocity), radius)
    assert (at_nodes(term)[:, 0] - total.log()).numpy() == pytest.approx(log_p.numpy(), abs=3e-3)
    assert -20 < likelihood.of_halos(values) - log_p.sum() < 0


def test_photometry_allows_velocities_to_be_chosen_by_radius(tmp_path, run):
    everyone = projected(2, 800)
    outer = everyone.select(everyone["r_proj"] > 9)
    files = [
        write_csv(tmp_path / "spectra.csv", outer.columns),
        "--photometry",
        write_csv(tmp_path / "positions.csv", {"r_proj": everyone["r_proj"]}),
    ]
    flags = ["--template=free", "--rmin=5", "--rmax=80", "--host-velocity-error=0"]
    flags += ["--no-interlopers"]
    assert run("fit", *files, *flags, "--output", tmp_path / "fit.h5")[0] == 0
    low, best, high = th.load_fit(tmp_path / "fit.h5").enclosed_mass_band(20.0)
    assert abs(np.log(float(best) / mass(20.0))) < np.log(float(high / low)) < 0.6


def test_photometry_must_suit_its_table():
    with pytest.raises(th.InputError, match="projected tables"):
        th.with_photometry(th.Tracers(r=[10.0], v_r=[5.0]), th.Tracers(r_proj=[10.0]))
    with pytest.raises(th.InputError, match="same halos"):
        th.with_photometry(projected(0, 2, halo=["a", "b"]), th.Tracers(r_proj=[9.0], halo=["a"]))
    with pytest.warns(th.HaloWarning, match="Check its unit"):
        th.with_photometry(projected(0, 9), th.Tracers(r_proj=[0.01, 0.02]))


def test_a_halo_does_not_depend_on_its_batch():
    both = projected(3, 200, halo=[0] * 80 + [1] * 120)
    second = th.Tracers(**{name: x[80:] for name, x in both.columns.items()})
    found = plain().log_prob(tensor([[12.0, 1.0]]), both)
    assert float(found[1]) == pytest.approx(float(plain().log_prob([12.0, 1.0], second)), abs=1e-6)


def test_a_template_has_the_same_likelihood_by_either_path():
    """The general path serves any profile, and so also NFW under another name."""
    options = {"rigid": True, "interlopers": False, "host_velocity_error": 0}
    windows = [th.RadialWindow(30, 200), th.VelocityWindow(400)]
    fast = th.HaloModel("elvis", windows, **options)
    tracers = th.mock_tracers(fast, 12.0, n_tracers=300, observables="projected")
    general = th.HaloModel("elvis", windows, profile="gnfw", **options)
    points = tensor([[11.9, 0.9, 1.0], [12.0, 1.0, 1.0], [12.15, 0.9, 1.0]])
    change = general.log_prob(points, tracers) - fast.log_prob(points[:, :2], tracers)
    assert change.abs().max() < 0.5


def test_the_default_adapts_to_tracers_deep_in_their_halo():
    tracers, model = projected(6, 300), th.HaloModel("groups", WINDOW, **FEW)
    fit = model.fit(tracers)
    assert fit.p_unlike + fit.p_incomplete > 0.99
    low, best, high = fit.enclosed_mass_band(15.0)
    assert abs(np.log(float(best) / mass(15.0))) < np.log(float(high / low))
    assert float(model.log_prob(fit.params, tracers)) == pytest.approx(
        float(fit.log_prob), abs=0.01
    )


def test_a_template_takes_photometry():
    windows = [th.RadialWindow(30, 200), th.VelocityWindow(400)]
    options = {"rigid": True, "interlopers": False, "host_velocity_error": 0}
    model = th.HaloModel("elvis", windows, **options)
    everyone = th.mock_tracers(model, 12.0, n_tracers=300, observables="projected")
    inner = everyone.select(everyone["r_proj"] < 100)
    alone = th.HaloModel("elvis", [*windows, th.Completeness.unknown()], **options).fit(inner)
    fit = model.fit(th.with_photometry(inner, everyone))
    assert abs(fit.lg_m200 - alone.lg_m200) < 0.02
    assert fit.lg_c_err < alone.lg_c_err


def halo_stars(size):
    position, velocity = vectors(4, size, beta=0.5)
    sun = th.Sun()
    offset = tensor(position) - sun.position(tensor(0.0))
    distance = offset.norm(dim=1)
    axes = sun.sky_axes(tensor([0.0, 90.0, 0.0]), tensor([0.0, 0.0, 90.0]))[:, 0]
    x, y, z = axes @ (offset / distance[:, None]).T
    v_los = ((tensor(velocity) - tensor(sun.velocity)) * offset).sum(1) / distance
    sky = {"ra": y.atan2(x).rad2deg() % 360, "dec": z.asin().rad2deg(), "distance": distance}
    return th.Tracers(**sky, distance_err=0.03 * distance, v_los=v_los, v_los_err=0 * v_los + 5)


def test_halo_stars_need_no_draws():
    stars, window = halo_stars(500), th.RadialWindow(10, 60)
    fit = free(window).fit(stars)
    assert fit.lg_m200_err > 0.05
    assert abs(fit.lg_m200 - 12) < 2 * fit.lg_m200_err
    first, second = (free(window, seed=seed).log_prob(fit.params, stars) for seed in (0, 1))
    assert first == second


def test_many_radial_velocities_agree_with_their_own_nodes():
    own = steady.draw(np.random.default_rng(7), mass, (10, 60), 2100)
    selected = free(th.RadialWindow(10, 60))._problem(th.Tracers(r=own["r"], v_r=own["v_r"]))
    (likelihood,) = selected.whole().posterior.likelihoods
    at_nodes = likelihood.node_weights({"lg_m200": tensor([12.0]), "lg_c": tensor([0.95])})
    (term,) = likelihood.terms
    r, v_r = term.data["r"][:50], term.data["v_los"][:50]
    nodes = complete(th.Kind.V_R, r, v_r, r, r, 0 * r + 30).term()
    summed = at_nodes(nodes.with_rows(host=term.per_row["host"][:50])).logsumexp(-1)
    assert (at_nodes(term)[:50, 0] - summed).abs().max() < 0.05


def test_very_many_rows_are_binned_without_loss():
    own = steady.draw(np.random.default_rng(8), mass, (10, 60), 12_000)
    problem = free(th.RadialWindow(10, 60))._problem(th.Tracers(r=own["r"], v_r=own["v_r"]))
    (likelihood,) = problem.whole().posterior.likelihoods
    values = {"lg_m200": tensor([[11.9], [12.1]]), "lg_c": tensor([[0.95], [0.95]])}
    change = likelihood.of_halos(values) - replace(likelihood, per_row=True).of_halos(values)
    assert 0 < change.diff(dim=0).abs() < 0.3


@pytest.mark.parametrize("seen", ["whole", "projected"])
def test_the_record_gives_the_fitted_f(seen):
    position, velocity = vectors(5, 300)
    tracers = th.Tracers(**closed_form.cartesian(position, velocity))
    model = free(WINDOW[0]) if seen == "whole" else plain()
    posterior = model._problem(tracers if seen == "whole" else projected(5, 300)).whole().posterior
    likelihood, best, step = posterior.likelihoods[0], tensor([[12.0, 1.0]]), tensor([0.02, -0.01])
    record = likelihood.fitted({"lg_m200": best[:, 0], "lg_c": best[:, 1]})
    record = type(record)(*(x[0] for x in vars(record).values()))
    nodes = Grid(*tensor([6.0, 40.0, 1.0, 60.0]), projected=False).term()
    expected = likelihood.node_weights(
        dict(zip(("lg_m200", "lg_c"), (best + step).T, strict=True))
    )(nodes)
    halo, coefficients = (
        model.mass_model.at(best[0] + step),
        record.drawn(step, 0 * record.factor[0]),
    )
    energy = halo.potential(nodes.data["r"]) + nodes.data["speed2"] / 2
    found = record.log_f(halo, coefficients, energy, nodes.data["momentum2"])
    assert (found.flatten(1) - expected).abs().median() < 0.01
    assert 0.01 < record.factor[9].norm() < 1
