"""The stretched DF against the changes of the data that it stands for, and its climb."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchhalo as th
from tests import closed_form
from tests.helpers import EXACT, mock_columns, tensor
from torchhalo.df.stretch import OUTLIERS, SEARCH
from torchhalo.inference.climb import Climb, _Objective
from torchhalo.inference.closed_form import ClosedForm
from torchhalo.templates.departures import NAMES
from torchhalo.templates.trends import rho_of
from torchhalo.training.departures import learn_satellites

WINDOW = th.RadialWindow(30, 300)
COLUMNS = {"r": tensor([40, 90, 250]), "v_r": tensor([120, -60, 30]), "v_t": tensor([90, 150, 70])}


def chunk_of(columns):
    return th.HaloModel(EXACT, WINDOW)._problem(th.Tracers(**columns)).whole()


def at(chunk, *numbers):
    return {**chunk.guess, **dict(zip(NAMES, tensor(numbers)[:, None], strict=True))}


@pytest.mark.parametrize("known", [("v_r", "v_t"), ("v_r",), ("v_t",)])
def test_a_stretch_is_a_change_of_the_velocities(known):
    chunk = chunk_of({name: COLUMNS[name] for name in ("r", *known)})
    (likelihood,) = chunk.posterior.likelihoods
    log_s = 0.05 + 0.1 * rho_of(COLUMNS["r"].log() - likelihood.fixed["log_radius"])
    factors = {"v_r": (log_s + 0.2, 1), "v_t": (log_s - 0.1, 2)}
    slowed = {name: COLUMNS[name] / factors[name][0].exp() for name in known}
    (plain,) = chunk_of({"r": COLUMNS["r"], **slowed}).posterior.likelihoods
    plain = replace(plain, fixed=likelihood.fixed)
    jacobian = sum(factors[name][0].sum() * factors[name][1] for name in known)
    expected = plain.of_halos(at(chunk, 0, 0, 0, 0, 0)) - jacobian
    found = likelihood.of_halos(at(chunk, 0.05, 0.1, 0.3, 0, 0))
    assert float(found) == pytest.approx(float(expected), abs=OUTLIERS)  # they are not stretched


def test_the_tilted_density_is_normalised():
    r = tensor(np.geomspace(30.001, 299.999, 400))
    chunk = chunk_of({"r": r})
    ((_, log_p, _),) = chunk.posterior.likelihoods[0].per_tracer(at(chunk, 0, 0, 0, -1, 0.4))
    assert float(torch.trapezoid(4 * np.pi * r**2 * log_p.exp(), r)) == pytest.approx(1, abs=1e-3)


def test_the_written_out_derivatives_are_those_of_autograd():
    chunk = chunk_of({name: x[0] for name, x in mock_columns(0, 1, 10).items()})
    objective, x = _Objective.of(chunk)[0], tensor([0.02, 0.05, 0.1, -0.2, 0.1])

    def log_p(numbers):
        values = {**chunk.guess, **dict(zip(NAMES, numbers[:, None], strict=True))}
        log_l = chunk.posterior.likelihoods[0].of_halos(values)[0]
        return log_l - (numbers / tensor(SEARCH)).square().sum() / 2

    expected = torch.autograd.functional.hessian(log_p, x)
    assert objective.derivatives(x[None])[2][0].numpy() == pytest.approx(expected.numpy(), abs=1e-8)


def test_the_closed_form_is_the_integral_over_the_five_numbers():
    """By importance sampling of the rows' own likelihood, which the climb takes as Gaussian."""
    chunk = chunk_of({name: x[0] for name, x in mock_columns(0, 1, 200).items()})
    climb, (likelihood,) = Climb.of(chunk), chunk.posterior.likelihoods
    torch.manual_seed(0)
    proposal = torch.distributions.MultivariateNormal(climb.mean[0], 1.3 * climb.covariance[0])
    numbers = proposal.sample((4000,))
    own = zip(NAMES, (numbers - climb.origin).T[..., None], strict=True)
    values = {name: x.expand(len(numbers), 1) for name, x in chunk.guess.items()} | dict(own)
    log_weight = likelihood.of_halos(values)[:, 0] - proposal.log_prob(numbers)
    log_weight += likelihood.fixed["centre_log_weight"]

    closed = ClosedForm.of(chunk, climb)
    unseen = torch.nn.functional.pad(closed.unseen, (0, len(SEARCH) - 1) * 2)
    for lg_m200 in (11.85, 12.0, 12.15):
        point, terms = {"lg_m200": tensor([lg_m200]), "lg_c": tensor([1.0])}, []
        for part in closed.populations[0]:
            family, like = part.family, numbers
            expected = family.features(th.Halo(**point), part.place) @ family.loading.like(like).T
            prior = torch.distributions.MultivariateNormal(
                expected + family.means.like(like), family.covariances.like(like) + unseen
            )
            terms.append(prior.log_prob(numbers[:, None]) + family.shares.like(like).log())
        exact = (torch.cat(terms, 1).logsumexp(1) + log_weight).logsumexp(0) - np.log(len(numbers))
        assert float(closed.of_halos(point)) == pytest.approx(float(exact), abs=0.4)


def test_training_finds_the_scatter_that_the_hosts_were_given():
    hosts = th.read_simulation(*closed_form.simulation_tables(0, 60, 200))
    factor = tensor(np.random.default_rng(0).normal(0, 0.06, 60)).exp()[hosts.host, None]
    hosts.velocity.mul_(factor)
    prior = learn_satellites(EXACT, hosts)
    total = np.hypot(prior.scatter * np.log(10) / 3, np.sqrt(prior.covariance[0][0]))
    assert total == pytest.approx(float(factor.log().std()), rel=0.2)
    assert np.sqrt(prior.covariance[2][2]) < 0.06  # they share one anisotropy; the default is 0.075
