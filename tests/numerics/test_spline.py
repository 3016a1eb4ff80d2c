import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline

from tests.helpers import tensor
from torchhalo.numerics.spline import Axis, Spline

AXIS = Axis(-1.0, 2.0, 9)
VALUES = tensor(np.random.default_rng(0).normal(size=(9, 9)))


def test_it_is_the_natural_cubic_spline():
    x = np.linspace(-1, 2, 101)
    expected = CubicSpline(AXIS.nodes(), VALUES[0], bc_type="natural")(x)
    assert Spline.interpolating([AXIS], VALUES[0])(tensor(x)) == pytest.approx(expected)


def test_two_dimensions_are_one_after_the_other():
    rows = CubicSpline(AXIS.nodes(), VALUES, bc_type="natural")(0.3)
    expected = CubicSpline(AXIS.nodes(), rows, bc_type="natural")(1.7)
    found = Spline.interpolating([AXIS, AXIS], VALUES)(tensor(0.3), tensor(1.7))
    assert float(found) == pytest.approx(float(expected))


def test_it_continues_along_its_tangent():
    reference = CubicSpline(AXIS.nodes(), VALUES[0], bc_type="natural")
    expected = [reference(-1) - 49 * reference(-1, 1), reference(2) + 98 * reference(2, 1)]
    assert Spline.interpolating([AXIS], VALUES[0])(tensor([-50, 100])) == pytest.approx(expected)


def test_the_second_derivative_has_no_jump_at_any_node():
    spline = Spline.interpolating([AXIS], VALUES[0])
    below, above = (
        torch.autograd.functional.hessian(lambda x: spline(x).sum(), AXIS.nodes() + side).diag()
        for side in (-1e-9, 1e-9)
    )
    assert below == pytest.approx(above, abs=1e-5)
