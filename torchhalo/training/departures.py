"""Learn how a simulation's tracers depart from a template, given their hosts' true masses."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np
import torch
from torch import Tensor

from torchhalo.data.schema import LEAST_STELLAR_MASS
from torchhalo.data.simulation import Simulation
from torchhalo.data.tracers import Tracers
from torchhalo.df.kinds import SPEED_PER_DEX, circular_speed, completed, satellites_in
from torchhalo.errors import HaloWarning
from torchhalo.inference.climb import Climb
from torchhalo.model import HaloModel
from torchhalo.physics.halo import Halo
from torchhalo.templates.base import Template
from torchhalo.templates.departures import (
    SHARES,
    UNUSUAL,
    Component,
    DeparturePrior,
    default_kinds,
)
from torchhalo.training.deconvolution import Mixture, Noisy, deconvolved, with_tails

_WINDOW = (0.15, 1.3)  # in R200: 30-300 kpc for a host like the Milky Way
_PROJECTED_WINDOW = (0.1, 1.0)
_FEWEST, _FEWEST_WITH_MSTAR = 20, 5  # a host with fewer satellites has only bright, slow ones
_IMAGINED = 6  # hosts that follow the default prior, and steady one that is learned from few
_KEPT = 0.004  # of the scatter in ln(speed) that no data can show, so the covariance has an inverse
# A survey that misses tracers is complete to a radius in this range of R200, and finds a share
# that falls as a power in this range beyond.
_COMPLETE_TO, _FALL = (0.1, 0.6), (1.0, 3.5)
_SURVEYS, _MOST_TRACERS = 400, 300  # of each kind, and in each
_AXES = 3  # along which hosts are projected


def with_departures(
    template: Template, simulation: Simulation, dark: Simulation | None = None
) -> Template:
    """A copy whose `info` holds the priors: in space, with stellar masses, and in projection.

    Dark subhalos are those of `dark`, or else the simulation's with an `mstar` of 0. Where there
    are none they are the package's own, as steady states are, which no simulation is needed for.
    """
    if dark is None and "mstar" in simulation.satellite_columns:
        dark = simulation.select_satellites(np.asarray(simulation.satellite_columns["mstar"]) == 0)
    found = {
        name: learn_departures(template, simulation, dark, projected)
        for name, projected in (("departures", False), ("projected_departures", True))
    }
    if template.info.mstar_response is not None and "mstar" in simulation.satellite_columns:
        own = learn_satellites(template, simulation, mstar=True)
        found["mstar_departures"] = replace(own, others=found["departures"].others)
    return template.with_info(**found)


def learn_departures(
    template: Template, simulation: Simulation, dark: Simulation | None, projected: bool
) -> DeparturePrior:
    prior = learn_satellites(template, simulation, projected=projected)
    default = completed(prior, template, template.info.depth if projected else None).others
    samples = {"missed": (simulation, True), "dark": (dark, False)}
    others = [part for part in default if part.kind not in samples]
    for kind, (hosts, thinned) in samples.items():
        start = [part for part in default if part.kind == kind]
        data = hosts and residuals(template, hosts, projected=projected, thinned=thinned)
        others += learned(data, start, prior.scatter) if data else start
    return replace(prior, others=tuple(others))


def learn_satellites(
    template: Template, simulation: Simulation, *, mstar: bool = False, projected: bool = False
) -> DeparturePrior:
    """Hosts are typical or unusual, as in a fit, so that a few odd ones do not widen all errors."""
    default = replace(default_kinds(True).prior, others=()) if projected else DeparturePrior()
    if not (data := residuals(template, simulation, mstar=mstar, projected=projected)):
        return default
    shares = data.points.new_tensor([SHARES["satellites"], SHARES["unusual"]])
    start = _as_mixture([Component("satellites", 1.0, default.mean, default.covariance)], default.scatter)
    mean, covariance = with_tails(data, replace(start, weight=shares), (1, UNUSUAL), _IMAGINED)
    # A common factor on all speeds is a change of mass. What the other departures do not tell of
    # it can only widen every error alike, and so is kept apart.
    unseen = (covariance.inverse()[0, 0] ** -1 - _KEPT**2).clamp(min=0)
    covariance[0, 0] -= unseen
    rows = tuple(map(tuple, covariance.tolist()))
    return DeparturePrior(tuple(mean.tolist()), rows, float(unseen.sqrt() / SPEED_PER_DEX))


def learned(
    data: Noisy, start: Sequence[Component], scatter: float, imagined: float = _IMAGINED
) -> list[Component]:
    """The components of one kind, less the `scatter` in dex that a fit adds to every kind."""
    noise = data.noise.clone()
    noise[:, 0, 0] += (scatter * SPEED_PER_DEX) ** 2
    found = deconvolved(replace(data, noise=noise), _as_mixture(start, 0.0), imagined)
    parts = zip(*(x.tolist() for x in vars(found).values()), strict=True)
    return [
        Component(start[0].kind, weight, tuple(mean), tuple(map(tuple, covariance)))
        for weight, mean, covariance in parts
    ]


def residuals(
    template: Template,
    simulation: Simulation,
    *,
    mstar: bool = False,
    projected: bool = False,
    thinned: bool = False,
) -> Noisy | None:
    """Each host's five numbers, less those of the template's satellites in its true halo."""
    tracers, host = _as_tracers(simulation, mstar, projected, thinned)
    if tracers is None:
        return None
    lg_m200, relation = simulation.lg_m200, template.info.concentration
    lg_c = simulation.lg_c.where(simulation.has_concentration, relation.mean(lg_m200))
    truth = Halo(lg_m200[host], lg_c[host], simulation.cosmology)
    return described(template, tracers, truth, steady=False)[0]


@torch.no_grad()
def described(template: Template, tracers: Tracers, truth: Halo, steady: bool) -> tuple[Noisy, Tensor]:
    """The halos' five numbers less their features in the true halos, and the last feature."""
    options = asdict(truth.cosmology) | {"interlopers": False}
    model, parts = HaloModel(template, **options), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HaloWarning)
        for chunk in model._problem(tracers).chunks():
            climb, ((_, df),) = Climb.of(chunk), chunk.stretched
            place, halo = chunk.posterior.likelihoods[0].fixed, truth[chunk.halos]
            if steady:
                features = circular_speed(halo, place["log_radius"])
                expected = torch.nn.functional.pad(features[:, :1], (0, 4))
            else:
                expected = features = satellites_in(halo, place, template, df.stretch.depth)
            found = climb.mean[:, :5] - expected, climb.covariance[:, :5, :5], features[:, -1]
            parts.append([x[climb.converged] for x in found])
    points, noise, last = map(torch.cat, zip(*parts, strict=True))
    return Noisy(points, noise), last


def _as_mixture(components: Sequence[Component], scatter: float) -> Mixture:
    columns = zip(*((one.weight, one.mean, one.covariance) for one in components), strict=True)
    weight, mean, covariance = (torch.tensor(x, dtype=torch.float64, device="cpu") for x in columns)
    covariance[:, 0, 0] += (scatter * SPEED_PER_DEX) ** 2
    return Mixture(weight, mean, covariance)


def _as_tracers(
    simulation: Simulation, mstar: bool, projected: bool, thinned: bool
) -> tuple[Tracers | None, Tensor]:
    """A halo for each view of a host that shows enough satellites, and each one's host."""
    random, window = np.random.default_rng(0), _PROJECTED_WINDOW if projected else _WINDOW
    r200, views, hosts = simulation.r200, [], []
    rmin = simulation.r_inner.maximum(window[0] * r200)
    rmax = simulation.r_complete.minimum(window[1] * r200)
    members = simulation.host.argsort(stable=True).split(simulation.richness.tolist())
    fewest = _FEWEST_WITH_MSTAR if mstar else _FEWEST
    rich = [host for host, rows in enumerate(members) if len(rows) >= fewest]
    repeats = min(_AXES**2, -(-_SURVEYS // max(1, len(rich)))) if thinned else _AXES**projected
    for host in rich:
        for view in range(repeats):
            rows = members[host]
            position, velocity = (x[rows].roll(view, 1) for x in (simulation.position, simulation.velocity))
            radius = position[:, : 2 if projected else 3].norm(dim=-1)
            seen = (radius > rmin[host]) & (radius < rmax[host])
            if thinned:
                chance = (random.uniform(*_COMPLETE_TO) * r200[host] / radius) ** random.uniform(*_FALL)
                seen &= radius.new_tensor(random.random(len(rows))) < chance
                seen &= radius.new_tensor(random.random(len(rows))) < _MOST_TRACERS / seen.sum()
            if seen.sum() < fewest:
                continue
            columns = {"r_proj": radius, "v_los": velocity[:, 2]}
            if not projected:
                vectors = torch.cat([position, velocity], 1).T
                columns = dict(zip(("x", "y", "z", "vx", "vy", "vz"), vectors, strict=True))
            columns |= {"rmin": rmin[host].expand(len(rows)), "rmax": rmax[host].expand(len(rows))}
            if mstar:
                given = torch.as_tensor(simulation.satellite_columns["mstar"]).to(radius)[rows]
                columns["mstar"] = given.where((given == 0) | (given >= LEAST_STELLAR_MASS), torch.nan)
            columns["halo"] = torch.full_like(rows, len(hosts))
            views.append({name: x[seen] for name, x in columns.items()})
            hosts.append(host)
    if not views:
        return None, simulation.host[:0]
    joined = {name: torch.cat([view[name] for view in views]) for name in views[0]}
    return Tracers(**joined), simulation.host.new_tensor(hosts)
