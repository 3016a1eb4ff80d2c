from dataclasses import dataclass

import numpy as np
import pytest
import torch

from tests.helpers import tensor
from torchhalo.numerics.newton import invert, maximize


@dataclass
class Rosenbrock:
    """The maximum of each problem is at (a, a^2)."""

    a: torch.Tensor

    def derivatives(self, x):
        def value(x, a):
            return -((a - x[0]) ** 2) - 10 * (x[1] - x[0] ** 2) ** 2

        parts = (value, torch.func.grad(value), torch.func.jacrev(torch.func.grad(value)))
        return tuple(torch.vmap(part)(x, self.a) for part in parts)

    def select(self, keep):
        return Rosenbrock(self.a[keep])


def solve(a):
    box = {"lower": tensor([-2, -9]), "upper": tensor([2, 9]), "scale": tensor([1, 1])}
    return maximize(Rosenbrock(tensor(a)), tensor([[-1, 2]] * len(a)), **box)


def test_each_problem_finds_its_own_maximum_and_covariance():
    best = solve([-1.5, 0.0, 1.0])
    assert best.converged.all()
    assert best.x.numpy() == pytest.approx(np.array([[-1.5, 2.25], [0, 0], [1, 1]]), abs=1e-3)
    assert best.covariance[1].numpy() == pytest.approx(np.diag([0.5, 0.05]), abs=3e-3)


def test_bounds_and_failures_are_flagged_and_leave_the_others_alone():
    best = solve([3.0, np.nan, 1.0])
    assert best.converged.tolist() == [True, False, True]
    assert best.at_bound[:, 0].tolist() == [True, False, False]
    assert best.x[0] == pytest.approx([2, 4], abs=1e-3)


@pytest.mark.parametrize("size", [1, 2, 6])
def test_the_inverse_agrees_with_numpy(size):
    root = np.random.default_rng(size).normal(size=(20, size, size))
    matrix = root @ root.transpose(0, 2, 1) + 0.1 * np.eye(size)
    inverse, definite = invert(tensor(np.concatenate([matrix, -matrix])))
    assert inverse[:20].numpy() == pytest.approx(np.linalg.inv(matrix))
    assert definite.tolist() == [True] * 20 + [False] * 20
