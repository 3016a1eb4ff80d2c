"""Departures against the changes of the data that they stand for, and the Jeans equation."""

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from torchhalo.effects.departures import _KNOTS, _log_jeans_factor

import torchhalo as th
from tests import closed_form, steady
from tests.helpers import EXACT, mock_columns, tensor
from torchhalo.training.departures import learn_departures

WINDOW = th.RadialWindow(30, 300)
COLUMNS = {"r": tensor([40, 90, 250]), "v_r": tensor([120, -60, 30]), "v_t": tensor([90, 150, 70])}


def posterior(columns):
    return th.HaloModel(EXACT, WINDOW)._problem(th.Tracers(**columns)).whole().posterior


@pytest.mark.parametrize("known", [("v_r", "v_t"), ("v_r",), ("v_t",)])
def test_a_stretch_is_a_change_of_the_velocities(known):
    found = posterior({name: COLUMNS[name] for name in ("r", *known)})
    values = found.named(tensor([[12, 1, 0.05, 0.1, 0.3, 0, 0]]))
    log_s = 0.05 + 0.1 * ((COLUMNS["r"] / values["pivot"]) ** 2 + 0.01).log() / 2
    factors = {"v_r": (log_s + 0.2, 1), "v_t": (log_s - 0.1, 2)}
    slowed = {name: COLUMNS[name] / factors[name][0].exp() for name in known}
    rigid = th.HaloModel(EXACT, WINDOW, rigid=True).bind(th.Tracers(r=COLUMNS["r"], **slowed))
    jacobian = sum(factors[name][0].sum() * factors[name][1] for name in known)
    expected = float(rigid.log_likelihood([12, 1]) - jacobian)
    assert float(found.likelihoods[0].of_halos(values)) == pytest.approx(expected, abs=1e-4)


def test_the_tilted_density_is_normalised():
    r = tensor(np.geomspace(30.001, 299.999, 400))
    found = posterior({"r": r})
    ((_, log_p, _),) = found.likelihoods[0].per_tracer(
        found.named(tensor([[12, 1, 0, 0, 0, -1, 0.4]]))
    )
    assert float(torch.trapezoid(4 * np.pi * r**2 * log_p.exp(), r)) == pytest.approx(1, abs=1e-3)


def test_the_written_out_derivatives_are_those_of_autograd():
    found = posterior({name: x[0] for name, x in mock_columns(0, 1, 10).items()})
    x = tensor([12.1, 0.9, 5, -3, 8, 0.02, 0.05, 0.1, -0.2, 0.1])
    expected = torch.autograd.functional.hessian(lambda y: found.log_prob(y[None])[0], x)
    assert found.derivatives(x[None])[2][0].numpy() == pytest.approx(expected.numpy(), abs=1e-8)


def test_speeds_follow_baryons_as_the_jeans_equation_says():
    halo = th.HaloModel(baryons=steady.hernquist).mass_model.at(tensor([[12, 1]]))
    dark = steady.generalised_nfw(12, 10)

    def pressure(mass, r):
        return quad(lambda y: mass(y) / y**4, r, np.inf)[0]

    for knot, found in zip(_KNOTS, _log_jeans_factor(halo, tensor([50])), strict=True):
        r = 50 * knot / (1 - knot)
        ratio = 1 + pressure(steady.hernquist, r) / pressure(dark, r)
        assert float(found) == pytest.approx(np.log(ratio) / 2, abs=0.01)


def test_training_finds_the_scatter_that_the_hosts_were_given():
    hosts = th.read_simulation(*closed_form.simulation_tables(0, 60, 200))
    factor = tensor(np.random.default_rng(0).normal(0, 0.06, 60)).exp()[hosts.host, None]
    hosts.velocity.mul_(factor)
    prior = learn_departures(EXACT, hosts, mstar=False)
    total = np.hypot(prior.scatter * np.log(10) / 3, np.sqrt(prior.covariance[0][0]))
    total *= np.sqrt(1 + 3 * 0.11)  # the unusual hosts have four times the variance
    assert total == pytest.approx(float(factor.log().std()), rel=0.15)
    assert np.sqrt(prior.covariance[2][2]) < 0.06  # they share one anisotropy; the default is 0.075
