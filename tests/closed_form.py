"""A distribution function whose marginals are known, and a NumPy sampler that shares no code with
the package.

f = exp(-(E + L^2 / 2 r_a^2) / sigma^2), in units of r_s and v_s. Its velocities are Gaussian, with
anisotropy beta = r^2 / (r^2 + r_a^2).
"""

import numpy as np

SIGMA2, R_A = 0.08, 8.0
G, H0 = 4.30091727e-6, 0.07  # kpc (km/s)^2 / Msun, and km/s/kpc


def potential(x):
    return 1 - np.log1p(x) / x


def density(x):
    return (2 * np.pi * SIGMA2) ** 1.5 * np.exp(-potential(x) / SIGMA2) / (1 + (x / R_A) ** 2)


def r200(lg_m):
    return (G * 10**lg_m / (100 * H0**2)) ** (1 / 3)


def scales(lg_m, lg_c):
    c = 10**lg_c
    r_s = r200(lg_m) / c
    return r_s, np.sqrt(G * 10**lg_m / r_s / (np.log1p(c) - c / (1 + c)))


def concentrations(random, lg_m):
    """Drawn from the relation of Li et al. (2019)."""
    return random.normal(0.94 - 0.077 * (lg_m - 12), 0.11)


def draw(random, lg_m, lg_c, rmin, rmax, size):
    """Positions and velocities [halos, size, 3]. The arguments are numbers or [halos]."""
    lg_m, lg_c, rmin, rmax = (
        x[:, None] for x in np.broadcast_arrays(np.atleast_1d(lg_m), lg_c, rmin, rmax)
    )
    r_s, v_s = scales(lg_m, lg_c)
    grid = np.geomspace(1e-3, 1e3, 40_001)
    shells = density(grid) * grid**3
    enclosed = np.cumsum(shells) - shells / 2
    low, high = (np.interp(edge / r_s, grid, enclosed) for edge in (rmin, rmax))
    x = np.interp(low + (high - low) * random.random((len(lg_m), size)), enclosed, grid)
    outward = random.normal(size=(*x.shape, 3))
    outward /= np.linalg.norm(outward, axis=-1, keepdims=True)
    velocity = random.normal(size=outward.shape) * np.sqrt(SIGMA2)
    radial = (velocity * outward).sum(-1, keepdims=True) * outward
    velocity = radial + (velocity - radial) / np.sqrt(1 + (x[..., None] / R_A) ** 2)
    return (x * r_s)[..., None] * outward, v_s[..., None] * velocity


def spherical(position, velocity):
    r = np.linalg.norm(position, axis=-1)
    v_t = np.linalg.norm(np.cross(position, velocity), axis=-1) / r
    return r, (position * velocity).sum(-1) / r, v_t


def cartesian(position, velocity):
    columns = np.moveaxis(np.concatenate([position, velocity], -1), -1, 0)
    return dict(zip(("x", "y", "z", "vx", "vy", "vz"), columns, strict=True))


def first_found(found, size, *arrays):
    """The first `size` tracers of each halo that a mask [halos, tracers] lets through."""
    assert found.sum(1).min() >= size
    order = np.argsort(~found, axis=1, kind="stable")[:, :size]
    return [x[np.arange(len(x))[:, None], order] for x in arrays]


def simulation_tables(seed, n_hosts, size, windows=(1.5, 1.5)):
    """Tables of hosts and satellites, complete to a range of multiples of R200."""
    random = np.random.default_rng(seed)
    lg_m = random.uniform(11.8, 12.4, n_hosts)
    lg_c = concentrations(random, lg_m)
    r_complete = r200(lg_m) * random.uniform(*windows, n_hosts)
    position, velocity = draw(random, lg_m, lg_c, 0, r_complete, size)
    peculiar = {k: x.ravel() for k, x in cartesian(position, velocity - H0 * position).items()}
    hosts = {"host": np.arange(n_hosts), "m200": 10**lg_m, "c200": 10**lg_c}
    return hosts | {"r_complete": r_complete}, {"host": hosts["host"].repeat(size)} | peculiar
