import numpy as np
import pytest
import torch
from scipy.stats import truncnorm

from tests.helpers import tensor
from torchhalo.numerics.cubature import adaptive_moments
from torchhalo.numerics.mixtures import given_one, inverse_and_log_det


def positive(seed, size):
    factor = np.random.default_rng(seed).normal(size=(3, size, size))
    return factor @ factor.mT + np.eye(size)


@pytest.mark.parametrize("size", [1, 2, 5])
def test_inverses_are_those_of_numpy(size):
    matrix = positive(size, size)
    inverse, log_det = inverse_and_log_det(tensor(matrix))
    assert inverse.numpy() == pytest.approx(np.linalg.inv(matrix))
    assert log_det.numpy() == pytest.approx(np.linalg.slogdet(matrix)[1])


def test_knowing_a_variable_strikes_it_from_the_precision():
    matrix = positive(0, 4)
    expected = np.linalg.inv(np.linalg.inv(matrix)[:, :3, :3])
    assert given_one(tensor(matrix), 3)[:, :3, :3].numpy() == pytest.approx(expected)


@pytest.mark.parametrize(("centre", "width"), [(0.2, 1.0), (6.0, 0.02), (-3.0, 2.0), (9.8, 0.5)])
def test_a_grid_finds_a_density_far_from_its_guess_or_cut_by_its_box(centre, width):
    def integrand(rows, nodes, log_volume):
        log_p = log_volume - ((nodes[..., 0] - centre) / width) ** 2 / 2 - nodes[..., 1] ** 2 / 2
        weight = log_p.softmax(0)[..., None]
        offset = nodes - (mean := (weight * nodes).sum(0))
        covariance = ((weight * offset)[..., None] * offset[..., None, :]).sum(0)
        return {"log_total": log_p.logsumexp(0), "mean": mean, "covariance": covariance}

    box = tensor([-10, -10]), tensor([10, 10])
    found = adaptive_moments(integrand, tensor([[0, 0]]), torch.eye(2).double()[None], *box)
    exact = truncnorm((-10 - centre) / width, (10 - centre) / width, centre, width)
    assert float(found["mean"][0, 0]) == pytest.approx(exact.mean(), abs=0.01 * width)
    assert float(found["covariance"][0, 0, 0]) == pytest.approx(exact.var(), rel=0.02)
