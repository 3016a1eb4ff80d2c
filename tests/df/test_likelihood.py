"""The free and the relaxed DF, on tracers from a sampler that shares no code with them."""

import numpy as np
import pytest
import torch

import torchhalo as th
from tests import closed_form, steady
from tests.helpers import EXACT, halos, tensor
from torchhalo.df.relaxed import basis
from torchhalo.numerics.legendre import legendre

WINDOW = th.RadialWindow(10, 300)
FREE = th.HaloModel("free", WINDOW)
TRUTH = tensor([12.0, 1.0])


def stars(size, n_halos=1, beta=0.5, slope=-3.5, seed=0):
    mass, random = steady.generalised_nfw(12.0, 10.0), np.random.default_rng(seed)
    columns = steady.draw(random, mass, (10, 300), size * n_halos, beta, slope)
    return {k: tensor(x.reshape(n_halos, size) if n_halos > 1 else x) for k, x in columns.items()}


def test_legendre_polynomials_are_those_of_numpy():
    x = np.linspace(-1, 1, 9)
    expected = np.polynomial.legendre.legvander(x, 6) * np.sqrt(2 * np.arange(7) + 1)
    assert torch.stack(legendre(tensor(x), 6), -1).numpy() == pytest.approx(expected)


@pytest.mark.parametrize(("slope", "beta"), [(-2, -0.5), (-4, 0.7)])
def test_the_free_df_finds_mass_and_concentration(slope, beta):
    fit = th.HaloModel("free", WINDOW, prior="flat").fit(th.Tracers(**stars(5000, 1, beta, slope)))
    assert fit.converged & fit.measured & fit.relaxed & fit.template_ok & fit.steady
    assert ((fit.params - TRUTH).abs() < 3 * fit.errors).all()
    assert fit.lg_m200_err < 0.03


def test_its_errors_are_honest():
    fit = FREE.fit(th.Tracers(**stars(100, 150)))
    assert fit.converged.all()
    assert abs(fit.lg_m200.mean() - 12) < 0.03
    assert 0.6 < ((fit.lg_m200 - 12).abs() < fit.lg_m200_err).double().mean() < 0.85


def test_the_coefficients_are_integrated_out(monkeypatch):
    """With one coefficient, the integral can be done on a grid, from Gaussian velocities alone."""
    widths = np.zeros((3, 7))
    widths[0, 1] = 0.7
    monkeypatch.setattr(basis, "_WIDTHS", widths.tolist())
    columns = stars(200)
    (likelihood,) = FREE.bind(th.Tracers(**columns)).likelihoods
    near, far, dispersion2 = (getattr(likelihood.extent, k) for k in ("near", "far", "dispersion2"))
    potential = th.Halo(*TRUTH).potential
    mean = (potential(near) + potential(far)) / 2 + 1.5 * dispersion2
    spread = (((potential(far) - potential(near)) / 2) ** 2 + 1.5 * dispersion2**2).sqrt()
    a = torch.linspace(-4, 4, 801).double()[:, None]

    def log_f(r, speed2):
        z = (potential(r) + speed2 / 2 - mean) / spread
        return -z * spread / dispersion2 + a * np.sqrt(3) * z / (z**2 + 5**2).sqrt()

    r, v = torch.cartesian_prod(
        tensor(np.geomspace(10, 300, 201))[1::2], tensor(range(5, 1200, 10))
    ).T
    volume = (4 * np.pi) ** 2 * r**3 * v**2 * np.log(30) / 100 * 10
    log_l = log_f(columns["r"], columns["v_r"] ** 2 + columns["v_t"] ** 2).sum(-1)
    log_l -= 200 * (log_f(r, v**2) + volume.log()).logsumexp(-1)
    prior = torch.distributions.Normal(0, 0.7).log_prob(a[:, 0])
    expected = (log_l + prior).logsumexp(0) + np.log(0.01)
    found = likelihood.of_halos({"lg_m200": TRUTH[:1], "lg_c": TRUTH[1:]})
    assert float(found) == pytest.approx(float(expected), abs=0.05)


def test_differences_agree_with_autograd_and_gradients_reach_the_data():
    columns = stars(30, 2)
    posterior, params = FREE.bind(th.Tracers(**columns)), (TRUTH + 0.03).repeat(2, 1)
    _, slope, hessian = posterior.derivatives(params)
    total = lambda x: posterior.log_prob(x).sum()  # noqa: E731
    assert slope == pytest.approx(torch.autograd.functional.jacobian(total, params), abs=1e-4)
    assert hessian == pytest.approx(
        torch.autograd.functional.hessian(total, params).sum(2), rel=0.01
    )

    def scaled(factors):
        return FREE.log_prob(
            params,
            th.Tracers(
                **dict(zip(columns, map(torch.mul, columns.values(), factors), strict=True))
            ),
        )

    # The gradient leaves out how the ridge of the mass offset follows the data.
    assert torch.autograd.gradcheck(scaled, tensor([1.0, 1.0, 1.0]).requires_grad_(), rtol=2e-3)


def test_a_halo_does_not_depend_on_its_batch_or_on_float32():
    columns, halo = stars(260), np.repeat([0, 1, 2], [40, 200, 20])
    batch = FREE.fit(th.Tracers(**columns, halo=halo))
    for k in range(3):
        alone = FREE.fit(th.Tracers(**columns).select(halo == k))
        assert alone.params == pytest.approx(batch.params[k], abs=1e-6)
    single = FREE.to(torch.float32).fit(th.Tracers(**columns, halo=halo))
    assert single.params.dtype == torch.float32
    assert single.params.double() == pytest.approx(batch.params, abs=2e-3)


def test_missing_velocities_and_a_known_completeness():
    columns, random = stars(1500), np.random.default_rng(1)
    columns["v_t"][:100] = torch.nan
    columns["v_r"][100:200] = torch.nan
    completeness = th.Completeness(lambda r: 1 / (1 + (r / 40) ** 2))
    tracers = th.Tracers(**columns).select(
        tensor(random.random(1500)) < completeness.function(columns["r"])
    )
    fit = th.HaloModel("free", [WINDOW, completeness]).fit(tracers)
    assert abs(fit.lg_m200 - 12) < 2.5 * fit.lg_m200_err < 0.2
    assert FREE.fit(tracers).lg_m200 - 12 > 3 * fit.lg_m200_err


def test_measurement_errors_and_a_second_population():
    rigid = th.HaloModel(selection=th.RadialWindow(40, 280))
    errors = th.MockErrors(0.03, 2, 0.1)
    sky = th.mock_tracers(
        rigid, 12.0, 1.0, n_tracers=150, observables="heliocentric", errors=errors
    )
    fit = th.HaloModel("free").fit(sky)
    assert abs(fit.lg_m200 - 12) < 3 * fit.lg_m200_err < 0.3
    both = th.HaloModel(populations=[th.Population("free", WINDOW), *rigid.populations])
    joint = both.fit([th.Tracers(**stars(300)), sky])
    assert joint.freedom.tolist() == [th.Freedom.FREE, th.Freedom.RIGID]
    assert abs(joint.lg_m200 - 12) < 3 * joint.lg_m200_err < 0.1


def test_an_unknown_completeness_is_integrated_out():
    random, *truth = halos(3, 150)
    position, velocity = closed_form.draw(random, *truth, 30, 300, 400)
    found = random.random((150, 400)) < (45 / np.linalg.norm(position, axis=-1)) ** 2
    tracers = th.Tracers(
        **closed_form.cartesian(*closed_form.first_found(found, 40, position, velocity))
    )
    window = th.RadialWindow(30, 300)
    fit = th.HaloModel(EXACT, [window, th.Completeness.unknown()]).fit(tracers)
    assert abs(fit.lg_m200.mean() - 12) < 0.025
    assert fit.template_ok.double().mean() > 0.9
    assert abs(th.HaloModel(EXACT, window, rigid=True).fit(tracers).lg_m200.mean() - 12) > 0.04


@pytest.mark.parametrize("prior", ["mc", "flat"])
@pytest.mark.parametrize(("size", "window"), [(1, None), (3, None), (8, None), (200, (50, 55))])
def test_too_few_or_too_narrow_is_flagged_and_never_given_a_small_error(size, window, prior):
    mass, random = steady.generalised_nfw(12.0, 10.0), np.random.default_rng(size)
    columns = steady.draw(random, mass, (10, 300), 60_000, 0.3, -3.0)
    low, high = window or (10, 300)
    rows = np.flatnonzero((columns["r"] > low) & (columns["r"] < high))[: 6 * size].reshape(6, -1)
    model = th.HaloModel("free", th.RadialWindow(low, high), prior=prior)
    with pytest.warns(th.HaloWarning, match="not measured|did not converge"):
        fit = model.fit(th.Tracers(**{name: x[rows] for name, x in columns.items()}))
    assert not fit.measured.any()
    assert not (fit.lg_m200_err < 0.4).any()
