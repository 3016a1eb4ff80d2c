"""Heliocentric observables by astropy, with the solar parameters of Li et al. (2020)."""

import numpy as np
from astropy import units as u
from astropy.coordinates import ICRS, CartesianDifferential, Galactocentric

KM_S, MAS_YR = u.km / u.s, u.mas / u.yr
SUN = {
    "galcen_distance": 8.2 * u.kpc,
    "z_sun": 25 * u.pc,
    "galcen_v_sun": CartesianDifferential([10, 248, 7] * KM_S),
}


def from_sun(position, velocity):
    x, v = np.moveaxis(position, -1, 0) * u.kpc, np.moveaxis(velocity, -1, 0) * KM_S
    sky = Galactocentric(*x, *v, **SUN).transform_to(ICRS())
    return {
        "ra": sky.ra.deg,
        "dec": sky.dec.deg,
        "distance": sky.distance.kpc,
        "v_los": sky.radial_velocity.to_value(KM_S),
        "pmra": sky.pm_ra_cosdec.to_value(MAS_YR),
        "pmdec": sky.pm_dec.to_value(MAS_YR),
    }


def from_centre(ra, dec, distance, v_los=0, pmra=0, pmdec=0):
    ra, dec, distance, v_los, pmra, pmdec = np.broadcast_arrays(
        ra, dec, distance, v_los, pmra, pmdec
    )
    motion = {
        "pm_ra_cosdec": pmra * MAS_YR,
        "pm_dec": pmdec * MAS_YR,
        "radial_velocity": v_los * KM_S,
    }
    moved = ICRS(ra * u.deg, dec * u.deg, distance * u.kpc, **motion).transform_to(
        Galactocentric(**SUN)
    )
    vectors = moved.cartesian.xyz.to_value(u.kpc), moved.velocity.d_xyz.to_value(KM_S)
    return [np.moveaxis(x, 0, -1) for x in vectors]
