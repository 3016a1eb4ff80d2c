"""A toy survey whose masses are known."""

from typing import Any

import numpy as np

from torchhalo.data.host import SPEED_OF_LIGHT, angular_distance
from torchhalo.errors import InputError
from torchhalo.model import HaloModel
from torchhalo.observe.selection.parts import RadialWindow, VelocityWindow
from torchhalo.physics.cosmology import Cosmology, G
from torchhalo.validation.mocks import mock_tracers

_REDSHIFTS, _DEGREES_PER_HOST = (0.04, 0.08), 1.0
_LG_MSTAR = (9.0, 10.3)  # of all but the centrals
_REFERENCE = 13.5  # lg M of the one halo whose tracers are scaled to all hosts
_LINK = (400.0, 500.0)  # kpc and km/s, within which the toy group finder labels a member


def mock_survey(n_hosts: int = 300, *, seed: int = 0) -> tuple[Any, Any]:
    """Draw hosts, their satellites from the `groups` template, and an even field, at z = 0.06.

    For x = lg mstar - 11 of the central galaxy, lg M200 = 13.2 + 1.5 x + 0.3 x^2, with a scatter
    of 0.2 dex. A host of 1e13 Msun has eight satellites within 3 R200. H0 is 70 km/s/Mpc.

    Args:
        n_hosts: how many. The area grows with them.
        seed: fixes all random numbers.

    Returns:
        Astropy tables of the galaxies (`ra`, `dec`, `z`, `mstar`, and a `group` for the inner and
        slower members alone) and of the hosts (`group`, `ra`, `dec`, `z`, `lg_mstar`, `lg_m200`).

    Example:
        >>> galaxies, truth = th.mock_survey(50)
        >>> galaxies.colnames, len(truth)
        (['ra', 'dec', 'z', 'mstar', 'group'], 50)
    """
    from astropy.table import Table  # slow to import

    if not 1 <= n_hosts <= 20_000:
        raise InputError(f"n_hosts must lie between 1 and 20,000, not {n_hosts}.")
    random, half = np.random.default_rng(seed), np.sqrt(_DEGREES_PER_HOST * n_hosts) / 2

    def anywhere(size: int) -> np.ndarray:
        dec = np.degrees(np.arcsin(random.uniform(-1, 1, size) * np.sin(np.radians(half))))
        z = np.cbrt(random.uniform(_REDSHIFTS[0] ** 3, _REDSHIFTS[1] ** 3, size))
        return np.array([180 + random.uniform(-half, half, size), dec, z])

    centres, x = anywhere(n_hosts), random.beta(1.2, 2.2, n_hosts) * 1.3 - 0.6
    lg_mass = 13.2 + 1.5 * x + 0.3 * x**2 + random.normal(0, 0.2, n_hosts)
    number = 8 * 10 ** (0.9 * (lg_mass - 13)) * random.lognormal(0, 0.25, n_hosts)
    host = np.arange(n_hosts).repeat(random.poisson(number))

    r200, v200 = _scales(_REFERENCE, 0.0)
    model = HaloModel("groups", [RadialWindow(0.01 * r200, 3 * r200), VelocityWindow(5 * v200)])
    halo = (_REFERENCE, model.template.info.concentration.mean(_REFERENCE))  # type: ignore[arg-type]
    drawn = mock_tracers(model, *halo, n_tracers=len(host), observables="projected", seed=seed)
    ra, dec, z = centres[:, host]
    seen = (lg_mass + random.normal(0, 0.1, n_hosts))[host]  # halos are not round
    length, speed = _scales(seen, z)
    radius, v = drawn["r_proj"].numpy() * length / r200, drawn["v_los"].numpy() * speed / v200
    lg_satellite = random.uniform(*_LG_MSTAR, len(host))
    v *= np.exp(-0.2 * 10 ** ((lg_satellite - seen + 1.8) / 2))  # dynamical friction
    angle = np.degrees(radius / angular_distance(Cosmology(), z))
    turn = random.uniform(0, 2 * np.pi, len(host))
    ra = ra + angle * np.cos(turn) / np.cos(np.radians(dec))
    members = np.array([ra, dec + angle * np.sin(turn), z + (1 + z) * v / SPEED_OF_LIGHT])

    ra, dec, z = np.concatenate([centres, members, anywhere(10 * n_hosts)], 1)
    lg_mstar = np.r_[11 + x, lg_satellite, random.uniform(*_LG_MSTAR, 10 * n_hosts)]
    linked = np.where((radius < _LINK[0]) & (abs(v) < _LINK[1]), host, -1)
    group = np.ma.masked_less(np.r_[np.arange(n_hosts), linked, np.full(10 * n_hosts, -1)], 0)
    galaxies = Table({"ra": ra, "dec": dec, "z": z, "mstar": 10**lg_mstar, "group": group})
    truth = galaxies[:n_hosts]["group", "ra", "dec", "z"]
    truth["lg_mstar"], truth["lg_m200"] = 11 + x, lg_mass
    inside = (abs(ra - 180) <= half) & (abs(dec) <= half) & (z >= _REDSHIFTS[0])
    return galaxies[inside & (z <= _REDSHIFTS[1])], truth


def _scales(lg_mass: Any, z: Any) -> tuple[Any, Any]:
    """R200 and V200."""
    rate = Cosmology().hubble_rate * np.sqrt(1 + Cosmology().omega_m * ((1 + z) ** 3 - 1))
    r200 = np.cbrt(G * 10**lg_mass / (100 * rate**2))
    return r200, 10 * rate * r200
