import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad

from tests import closed_form
from tests.helpers import EXACT, tensor
from torchhalo.templates.moments import Moments

C, DEPTH = 6.0, 1.5
MOMENTS = Moments.of(EXACT.log_prob, C, DEPTH)


def projected(radius, tilt, c=C):
    """The closed-form DF is Gaussian in velocity, and its pressure obeys the Jeans equation."""
    sigma2, anisotropy = 1 / (1 / closed_form.SIGMA2 + tilt), closed_form.R_A**2
    anisotropy *= closed_form.SIGMA2 / sigma2

    def density(r):
        return math.exp(math.log1p(r) / r / sigma2) / (1 + r**2 / anisotropy)

    def load(r):
        x = r * c / C
        return density(r) * (1 + r**2 / anisotropy) * (math.log1p(x) / x - 1 / (1 + x)) / r

    def pressure(z):
        r = math.hypot(radius, z)
        radial = sigma2 * density(r) * quad(load, r, 10 * C)[0] / quad(own_load, r, 10 * C)[0]
        return radial * (1 - radius**2 / (r**2 + anisotropy))

    def own_load(r):
        return density(r) * (1 + r**2 / anisotropy) * (math.log1p(r) / r - 1 / (1 + r)) / r

    surface = quad(lambda z: density(math.hypot(radius, z)), 0, DEPTH * C)[0]
    return surface, quad(pressure, 0, DEPTH * C)[0] / surface


@pytest.mark.parametrize(("tilt", "c", "tolerance"), [(0, C, 0.005), (3, C, 0.06)])
def test_they_agree_with_a_closed_form(tilt, c, tolerance):
    """The tilt levels off near the escape energy, which the closed form ignores."""
    radii = [0.3, 1.0, 3.0]
    surface, variance = np.log([projected(radius, tilt, c) for radius in radii]).T
    log_r = tensor(radii).log()
    at = torch.full_like(log_r, tilt), log_r
    found = MOMENTS.log_variance(*at)
    assert found.numpy() == pytest.approx(variance, abs=tolerance)
    assert np.ptp(MOMENTS.log_surface(*at).numpy() - surface) < 2 * tolerance
