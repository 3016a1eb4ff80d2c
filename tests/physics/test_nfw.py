import mpmath
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from galpy.potential import NFWPotential
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import torchhalo as th
from tests import closed_form
from tests.helpers import tensor
from torchhalo.physics import nfw
from torchhalo.physics.integrals import max_momentum2
from torchhalo.physics.mass_function import log_mass_function


@pytest.mark.parametrize("redshift", [0, 0.5, 3])
def test_r200_holds_200_times_the_critical_density_of_astropy(redshift):
    halo = th.Halo(tensor(13), tensor(0.8), th.Cosmology(67.0, redshift, 0.31))
    critical = FlatLambdaCDM(67.0, 0.31).critical_density(redshift).to_value("Msun/kpc3")
    assert float(1e13 / (4 / 3 * np.pi * halo.r200**3)) == pytest.approx(200 * critical, rel=1e-6)
    assert float(halo.enclosed_mass(halo.r200)) == pytest.approx(1e13)


def test_profiles_agree_with_galpy():
    halo = th.Halo(tensor(12), tensor(1))
    other = NFWPotential(mvir=1, conc=10, H=70, overdens=200, wrtcrit=True, ro=8, vo=220)
    for r in (3.0, 50.0, 400.0):
        assert float(halo.enclosed_mass(r)) == pytest.approx(other.mass(r / 8), rel=1e-4)
        assert float(halo.density(r)) == pytest.approx(1e9 * other.dens(r / 8, 0), rel=1e-4)


@pytest.mark.parametrize("x", [1e-12, 1e-5, 0.0099, 0.0101, 1.0, 1e6])
def test_the_potential_keeps_its_digits(x):
    with mpmath.workdps(50):
        expected = float(1 - mpmath.log1p(x) / x)
    assert float(nfw.potential(tensor(x))) == pytest.approx(expected, rel=1e-12, abs=0)


@given(st.floats(8, 17), st.floats(0, 2), st.floats(0, 5))
def test_scales_convert_both_ways(lg_m, lg_c, redshift):
    cosmology = th.Cosmology(72, redshift)
    scales = nfw.scales(tensor(lg_m), tensor(lg_c), cosmology)
    found = [float(x) for x in nfw.mass_and_concentration(*scales, cosmology)]
    assert found == pytest.approx([lg_m, lg_c], abs=1e-9)


@pytest.mark.parametrize("energy", [0.01, 0.5, 0.9, 0.95, 1.5])
def test_l_max_is_the_largest_momentum_inside_25_r_s(energy):
    def negative(x):
        return -2 * x**2 * (energy - closed_form.potential(x))

    best = minimize_scalar(negative, bounds=(1e-4, 25), options={"xatol": 1e-10})
    assert float(max_momentum2(tensor(energy))) == pytest.approx(-best.fun, rel=1e-6)


@pytest.mark.parametrize(
    ("redshift", "expected"),
    [(0, [0.01338, 0.001634, 1.563e-05]), (1, [0.01443, 0.001634, 4.139e-06])],
)
def test_the_mass_function_agrees_with_colossus(redshift, expected):
    """dn / dln M per Mpc^3 from Colossus (Diemer 2018): tinker08, 200c, eisenstein98_zb."""
    found = log_mass_function(tensor([11, 12, 14]), th.Cosmology(70, redshift, 0.3)).exp()
    assert found == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("options", [{"h0": 0.7}, {"redshift": -1}, {"omega_m": 0}, {"h0": np.nan}])
def test_a_wrong_cosmology_is_refused(options):
    with pytest.raises(th.InputError, match=next(iter(options))):
        th.Cosmology(**options)
