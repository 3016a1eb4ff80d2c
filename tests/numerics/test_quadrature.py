import math

import pytest

from tests.helpers import tensor
from torchhalo.numerics.lattice import normal_lattice
from torchhalo.numerics.quadrature import gauss_rule, log_cumulative, log_integrate


def test_the_rule_is_exact_for_polynomials():
    t, weight = gauss_rule(5, tensor(0))
    assert float(weight @ t**9) == pytest.approx(0.1, rel=1e-13)


def test_logarithms_survive_underflow():
    found = log_integrate(lambda t: t[:, None] - tensor([0, 5000]), 8)
    assert found == pytest.approx([math.log(math.e - 1), math.log(math.e - 1) - 5000])


def test_a_cumulative_integral():
    assert log_cumulative(lambda x: 2 * x.log(), tensor([0, 1, 3]), 4).exp() == pytest.approx(
        [1 / 3, 9]
    )


def test_a_lattice_beats_chance():
    for seed in range(5):
        values = (-normal_lattice(1024, 4, seed, tensor(0)).square().sum(-1) / 2).exp()
        assert abs(values.mean() - 0.25) < 0.1 * values.std() / 1024**0.5
