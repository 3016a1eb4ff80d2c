"""A template in physical units for SciPy's integrators, using none of the package's tables."""

import numpy as np
from scipy.integrate import cubature

import torchhalo as th
from tests.helpers import tensor

PARAMS = (12.1, 0.85)
FASTEST = 1200.0


def phase_space_density(name="elvis", params=PARAMS):
    template = th.load_template(name)
    r_s, v_s = map(float, template.info.scaling.units(th.Halo(*map(tensor, params))))

    def f(r, v_r, v_t):
        state = np.broadcast_arrays(r / r_s, v_r / v_s, v_t / v_s)
        return (
            template.log_prob(*(tensor(x.copy()) for x in state)).exp().numpy() / (r_s * v_s) ** 3
        )

    return f


def integral(function, *limits, rtol=1e-5):
    result = cubature(lambda x: function(*x.T), *zip(*limits, strict=True), rtol=rtol)
    assert result.status == "converged"
    return float(result.estimate)


def count(f, rmin, rmax, selection=lambda r, v_r, v_t: 1, rtol=1e-5):
    def shell(r, v_r, v_t):
        return 8 * np.pi**2 * r**2 * v_t * f(r, v_r, v_t) * selection(r, v_r, v_t)

    return integral(shell, (rmin, rmax), (-FASTEST, FASTEST), (0, FASTEST), rtol=rtol)


def log_p(tracers, selection, template="elvis", params=PARAMS, **options):
    """What the package says."""
    options = {"rigid": True} | options
    return float(th.HaloModel(template, selection, **options).bind(tracers).log_likelihood(params))
