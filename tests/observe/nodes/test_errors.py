import numpy as np
import pytest
from scipy import stats

import torchhalo as th
from tests import closed_form, sky
from tests.observe.brute_force import count, integral, log_p, phase_space_density

F, WINDOW = phase_space_density(), th.RadialWindow(30, 300)
TOTAL = count(F, 30, 300)
STAR = {"ra": 150.0, "dec": 20.0, "distance": 45.0, "v_los": 90.0, "pmra": 0.2, "pmdec": -0.6}
LEVER = 4.74047 * STAR["distance"]  # km/s for 1 mas/yr


def true_density(**changes):
    return F(*closed_form.spherical(*sky.from_centre(**STAR | changes))) / TOTAL


def found(draws=1024, floor=0.0, **changes):
    tracers = th.Tracers(**{name: [value] for name, value in (STAR | changes).items()})
    return log_p(tracers, WINDOW, draws=draws, pm_error_floor=floor)


def test_no_errors_and_tiny_errors_give_the_exact_likelihood():
    tiny = {f"{name}_err": 1e-7 for name in ("distance", "v_los", "pmra", "pmdec")}
    assert [found(), found(**tiny)] == pytest.approx([np.log(true_density())] * 2, abs=1e-4)


def test_a_missing_proper_motion_is_marginalised_on_the_sky():
    expected = (
        integral(lambda a, b: true_density(pmra=a, pmdec=b), (-6, 6), (-7, 5), rtol=1e-4) * LEVER**2
    )
    assert found(pmra=np.nan, pmdec=np.nan) == pytest.approx(np.log(expected), abs=1e-3)


def test_a_missing_line_of_sight_velocity_is_marginalised():
    expected = integral(lambda v: true_density(v_los=v), (-1200, 1200))
    assert found(v_los=np.nan) == pytest.approx(np.log(expected), abs=1e-3)


def test_huge_proper_motion_errors_give_the_marginal_likelihood():
    flat = -np.log(2 * np.pi * (1e3 * LEVER) ** 2)
    marginal = found(pmra=np.nan, pmdec=np.nan)
    assert found(pmra_err=1e3, pmdec_err=1e3) - flat == pytest.approx(marginal, abs=1e-3)


@pytest.mark.parametrize("error", [0.05, 0.5, 3.0])
def test_correlated_errors_narrower_or_wider_than_the_distribution(error):
    covariance = error**2 * np.array([[1, 0.6 * 2], [0.6 * 2, 4]])
    noise, reach = stats.multivariate_normal([0.2, -0.6], covariance), min(12 * error, 6)
    expected = integral(
        lambda a, b: true_density(pmra=a, pmdec=b) * noise.pdf(np.stack([a, b], -1)),
        (0.2 - reach, 0.2 + reach),
        (-0.6 - reach, -0.6 + reach),
        rtol=1e-4,
    )
    errors = {"pmra_err": error, "pmdec_err": 2 * error, "pm_corr": 0.6}
    assert found(**errors) == pytest.approx(np.log(expected), abs=3e-3)


@pytest.mark.parametrize(("name", "low", "high"), [("distance", 2, 6), ("v_los", 60, 25)])
def test_asymmetric_errors_and_the_jacobian_of_the_distance(name, low, high):
    def weighted(offset):
        split_normal = 2 / (low + high) * stats.norm.pdf(offset / np.where(offset > 0, high, low))
        jacobian = (1 + offset / STAR[name]) ** 4 if name == "distance" else 1
        return true_density(**{name: STAR[name] + offset}) * split_normal * jacobian

    expected = integral(weighted, (-7 * low, 0)) + integral(weighted, (0, 7 * high))
    errors = {f"{name}_err_lo": low, f"{name}_err_hi": high}
    assert found(8192, **errors) == pytest.approx(np.log(expected), abs=2e-3)


def test_the_floor_adds_in_quadrature():
    assert found(floor=0.4, pmra_err=0.3, pmdec_err=0.3) == pytest.approx(
        found(pmra_err=0.5, pmdec_err=0.5)
    )


def sky_mocks(errors, halos=2):
    model = th.HaloModel("elvis", WINDOW, rigid=True)
    options = {"observables": "heliocentric", "errors": th.MockErrors(*errors)}
    return th.mock_tracers(model, [12.0] * halos, n_tracers=40, **options)


def mean_nodes(tracers, selection=WINDOW, **options):
    terms = (
        th.HaloModel("elvis", selection, rigid=True, **options).bind(tracers).likelihoods[0].terms
    )
    return sum(len(term) * term.n_nodes for term in terms) / sum(map(len, terms))


@pytest.mark.parametrize(
    ("errors", "most"), [((0.01, 1, 0.005), 10), ((0.05, 2, 0.05), 50), ((0.1, 25, 0.08), 200)]
)
def test_few_nodes_give_the_mass_of_many(errors, most):
    tracers = sky_mocks(errors)
    usual, exact = (
        th.HaloModel("elvis", WINDOW, draws=n, rigid=True).fit(tracers) for n in (1024, 8192)
    )
    assert usual.lg_m200.numpy() == pytest.approx(exact.lg_m200.numpy(), abs=1e-3)
    assert usual.lg_m200_err.numpy() == pytest.approx(exact.lg_m200_err.numpy(), rel=0.02)
    assert mean_nodes(tracers) < most
    assert mean_nodes(tracers, draws=8192) >= 8 * mean_nodes(tracers)
    assert 20 < usual.effective_draws.min() < exact.effective_draws.min()


def test_a_selection_in_velocity_keeps_the_nodes_that_an_edge_needs():
    edge = th.PhaseSpaceSelection(lambda r, v_r, v_t: 1 - 0.5 * (v_t > 150), (4, 10, 6))
    assert mean_nodes(sky_mocks((0.01, 1, 0.005), 1), [WINDOW, edge]) == 128


def test_a_row_that_its_nodes_do_not_resolve_is_flagged():
    """Its errors are ordinary, but it is so fast that all of its weight lies in their far tail."""
    columns = {name: x.clone() for name, x in sky_mocks((0.05, 2, 0.05), 1).columns.items()}
    for name, value in (("distance", 200), ("pmra", 3), ("pmra_err", 0.3), ("pmdec_err", 0.3)):
        columns[name][0] = value
    with pytest.warns(th.HaloWarning) as caught:
        fit = th.HaloModel("elvis", WINDOW).fit(th.Tracers(**columns))
    assert any("row 1: fewer than 20 effective draws" in str(w.message) for w in caught)
    assert (fit.effective_draws < 20).sum() == 1
