"""The free DF on line-of-sight velocities: dark matter, galpy's DFs, stars and clusters.

Name some of the parts as arguments to run only those.
"""

import sys
import time

import numpy as np
import torch
from astropy.coordinates import ICRS, Galactocentric
from astropy.table import Table
from astropy.units import Msun, km, kpc, s
from datasets import data_file, output_file, print_table
from galpy import df
from galpy.potential import HernquistPotential, TwoPowerSphericalPotential

import torchhalo as th
from torchhalo.observe.nodes.face_value import FaceValue

MOCKS, STAR_MOCKS = 8, 10  # of each DF
BETAS = (-0.5, 0.3, 0.6, "isotropic", "Osipkov-Merritt")


def timed(model, tracers):
    start = time.process_time()
    return model.fit(tracers), time.process_time() - start


def mass_errors(fit, radii, truth, total=True):
    """The error in lg M(<r), and its standard deviation."""
    low, best, high = (x.log10().numpy() for x in fit.enclosed_mass_band(radii, total=total))
    return best - np.log10(truth), (high - low) / 2


def summary(offset, error):
    offset, error = np.asarray(offset), np.asarray(error)
    held = np.mean(abs(offset) < error)
    figures = f"{offset.mean():+.3f}", f"{offset.std():.3f}", f"{np.median(error):.3f}"
    return len(offset), *figures, f"{held:.2f}"


FIGURES = ("fits", "bias", "scatter", "median error", "68% holds the truth")


def multidark():
    """500 particles of each host. The file ends at R200, and so does the depth."""
    hosts = Table.read(data_file("simulations/multidark_hosts.csv"))
    particles = Table.read(data_file("simulations/multidark_particles.csv.gz"), format="csv")
    found = []
    for host, own in zip(hosts, particles.group_by("host").groups, strict=True):
        assert host["host"] == own["host"][0]
        seen = {"r_proj": np.hypot(own["x"], own["y"]), "v_los": own["vz"] + 0.07 * own["z"]}
        tracers = th.Tracers(**{name: x[:500] for name, x in seen.items()})
        window = th.RadialWindow(0, host["r_complete"])
        fit = th.HaloModel("free", window, interlopers=False).fit(tracers)
        found.append((float(fit.lg_m200) - np.log10(host["m200"]), float(fit.lg_m200_err_total)))
    print_table("MultiDark, lg M200", FIGURES, [summary(*zip(*found, strict=True))])


class Hernquist(th.Profile):
    def mass(self, x):
        return (x / (1 + x)) ** 2

    def potential(self, x):
        return -1 / (1 + x)


def galaxy(beta):
    """A halo of 1e12 Msun and its stars, as galpy's potentials, and the halo's profile.

    galpy's closed forms of constant anisotropy need the whole to be one Hernquist sphere.
    """
    halo, units = th.Halo(torch.tensor(12.0), torch.tensor(0.94)), {"ro": 8.0, "vo": 220.0}
    if isinstance(beta, str):
        return halo.to_galpy(), HernquistPotential(2 * 6e10 * Msun, 3 * kpc, **units), "nfw"
    scale, whole = float(halo.scales[0]) * kpc, 1e12 * (1 + 10**-0.94) ** 2 * Msun
    parts = (HernquistPotential(2 * share * whole, scale, **units) for share in (1, 0.25))
    return *parts, Hernquist()


def model_of(beta, selection, **options):
    _, stars, profile = galaxy(beta)
    return th.HaloModel("free", selection, baryons=stars, profile=profile, **options)


def galpy_sample(beta, size=40_000):
    """Positions and velocities [size, 3]. In NFW the tracers' slope goes from -1.5 to -4.5."""
    if not (path := output_file(f"galpy-{beta}.npy")).exists():
        np.random.seed(0)  # noqa: NPY002
        (halo, stars, _), units = galaxy(beta), {"ro": 8.0, "vo": 220.0}
        tracers = TwoPowerSphericalPotential(a=15 * kpc, alpha=1.5, beta=4.5, **units)
        given = {"pot": halo + stars, "denspot": tracers, "rmax": 3000 * kpc, **units}
        if beta == "Osipkov-Merritt":
            model = df.osipkovmerrittdf(**given, ra=30 * kpc)
        elif beta == "isotropic":
            model = df.eddingtondf(**given)
        else:
            model = df.constantbetaHernquistdf(1.25 * halo, beta, **units)
        orbits = model.sample(n=size, rmin=0.3 / 8)
        names = ("x", "y", "z", "vx", "vy", "vz")
        np.save(path, np.stack([getattr(orbits, name)(quantity=False) for name in names], 1))
    return np.split(np.load(path), 2, axis=1)


def with_interlopers(random, radius, velocity):
    stray = random.random(len(radius)) < 0.1
    field = (
        np.sqrt(random.uniform(2**2, 100**2, len(radius))),
        random.uniform(-800, 800, len(radius)),
    )
    return np.where(stray, field[0], radius), np.where(stray, field[1], velocity)


def observed(kind, random, radius, velocity):
    """400 tracers. With photometry, the chance of a spectrum rises as R, or falls as 1 / R."""
    if kind == "a tenth are interlopers":
        radius, velocity = with_interlopers(random, radius, velocity)
    seen = {"r_proj": radius, "v_los": velocity + random.normal(0, 10, len(radius))}
    seen |= {"v_los_err": np.full(len(radius), 10.0)}
    if kind != "photometry, and a third have velocities":
        return th.Tracers(**seen)
    chance = radius ** random.choice([-1.0, 1.0])
    chosen = random.choice(len(radius), len(radius) // 3, replace=False, p=chance / chance.sum())
    spectra = th.Tracers(**{name: x[chosen] for name, x in seen.items()})
    return th.with_photometry(spectra, th.Tracers(r_proj=radius))


KINDS = ("members alone", "a tenth are interlopers", "photometry, and a third have velocities")


def galpy_dfs():
    """These are exact steady states, so errors are statistical, with no scatter between halos."""
    windows = [th.RadialWindow(2, 100), th.VelocityWindow(800)]
    for kind in KINDS:
        found = {beta: [] for beta in BETAS}
        for beta in BETAS:
            model, (position, velocity) = model_of(beta, windows), galpy_sample(beta)
            radius, random = np.hypot(*position[:, :2].T), np.random.default_rng(1)
            inside = np.flatnonzero((radius > 2) & (radius < 100))
            median = np.median(radius[inside])
            truth = sum(part.mass(median * kpc, quantity=False) for part in galaxy(beta)[:2])
            for own in inside[: 400 * MOCKS].reshape(MOCKS, -1):
                fit = model.fit(observed(kind, random, radius[own], velocity[own, 2]))
                found[beta].append(mass_errors(fit, median, truth, total=False))
        found["all"] = [pair for pairs in found.values() for pair in pairs]
        rows = [(beta, *summary(*zip(*x, strict=True))) for beta, x in found.items()]
        print_table(f"lg M inside the median radius: {kind}", ("beta", *FIGURES), rows)


def from_the_sun(random, position, velocity):
    """Distances to 5%, and velocities to 5 km/s."""
    sun = {
        "galcen_distance": 8.2 * kpc,
        "z_sun": 0.025 * kpc,
        "galcen_v_sun": [10, 248, 7] * km / s,
    }
    motion = dict(zip(("v_x", "v_y", "v_z"), velocity.T * km / s, strict=True))
    sky = Galactocentric(*position.T * kpc, **motion, **sun).transform_to(ICRS())
    distance = sky.distance.to_value(kpc) / random.normal(1, 0.05, len(position))
    v_los = sky.radial_velocity.to_value(km / s) + random.normal(0, 5, len(position))
    errors = {"distance_err": 0.05 * distance, "v_los_err": np.full(len(v_los), 5.0)}
    return th.Tracers(ra=sky.ra.deg, dec=sky.dec.deg, distance=distance, v_los=v_los, **errors)


def halo_stars():
    """Distances and v_los of 500 stars at 15-80 kpc."""
    window, random, found = th.RadialWindow(15, 80), np.random.default_rng(2), {}
    for beta in BETAS:
        model, stars = model_of(beta, window), from_the_sun(random, *galpy_sample(beta))
        radius = FaceValue.of(stars, model.sun, 0.0).radius
        stars = stars.select((radius > 15) & (radius < 80))
        fits = [model.fit(stars.select(slice(500 * k, 500 * (k + 1)))) for k in range(STAR_MOCKS)]
        found[beta] = [(one.lg_m200 - 12, one.lg_m200_err_total, one.lg_m200_err) for one in fits]
    found["all"] = [one for fits in found.values() for one in fits]
    columns = {beta: np.array(fits).T for beta, fits in found.items()}
    rows = [(beta, *summary(*x[:2]), f"{x[2].min():.3f}") for beta, x in columns.items()]
    print_table("Halo stars: lg M200", ("beta", *FIGURES, "least statistical error"), rows)
    for size in (500, 5000):
        fit, seconds = timed(model, stars.select(slice(size)))
        other = model_of(beta, window, seed=1).fit(stars.select(slice(size)))
        moved = abs(float(other.lg_m200 - fit.lg_m200))
        print(f"{size} stars: {seconds:.1f} CPU seconds; another seed moves lg M by {moved}")


def hecs():
    """The default fit of Planck's clusters, in two windows of velocity."""
    galaxies, hosts = (
        data_file(f"surveys/hecs_{x}") for x in ("galaxies.csv.gz", "planck_hosts.csv")
    )
    tracers = th.read_tracers(galaxies, hosts=hosts, vmax=8000)
    narrow, wide = (th.HaloModel("auto", th.VelocityWindow(v)).fit(tracers) for v in (4000, 8000))
    moved = (wide.lg_m200 - narrow.lg_m200).abs()
    for name, error in (("total", narrow.lg_m200_err_total), ("statistical", narrow.lg_m200_err)):
        print(f"{(moved < error / 2).sum()} of {len(moved)} move by under half their {name} error.")


PARTS = {f.__name__: f for f in (multidark, galpy_dfs, halo_stars, hecs)}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
