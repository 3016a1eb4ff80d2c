"""Learn how a simulation's tracers depart from a template, given their hosts' true masses."""

import itertools
import math
import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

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
    STEADY_SCATTER,
    UNUSUAL,
    Component,
    DeparturePrior,
    default_kinds,
)
from torchhalo.training.deconvolution import Mixture, Noisy, deconvolved, with_tails
from torchhalo.training.steady import steady_states

_WINDOW = (0.15, 1.3)  # in R200: 30-300 kpc for a host like the Milky Way
_PROJECTED_WINDOW = (0.1, 1.0)
_FEWEST, _FEWEST_WITH_MSTAR = 20, 5  # a host with fewer satellites has only bright, slow ones
_IMAGINED = 6  # hosts that follow the default prior, and steady one that is learned from few
_KEPT = 0.004  # of the scatter in ln(speed) that no data can show, so the covariance has an inverse
# A survey that misses tracers is complete to a radius in this range of R200, and finds a share
# that falls as a power in this range beyond. Both are even in their logarithms.
_COMPLETE_TO, _FALL = (0.03, 0.6), (0.7, 8.0)
_INNER_EDGE = (0.2, 1.3)  # the range of its inner limit, over the usual one
_SURVEYS, _MOST_TRACERS = 600, 300  # that are simulated, and in each
_AXES = 3  # along which hosts are projected


def with_departures(
    template: Template, simulation: Simulation, dark: Simulation | None = None, states: int = 300
) -> Template:
    """A copy whose `info` holds the priors: in space, with stellar masses, and in projection.

    Dark subhalos are those of `dark`, or else the simulation's with an `mstar` of 0. Where there
    are none they are the package's own. So many random steady `states` adapt its steady ones to
    this template's velocities, which in projection play no part.
    """
    if dark is None and "mstar" in simulation.satellite_columns:
        dark = simulation.select_satellites(np.asarray(simulation.satellite_columns["mstar"]) == 0)
    found = {
        name: learn_departures(template, simulation, dark, projected, states)
        for name, projected in (("departures", False), ("projected_departures", True))
    }
    if template.info.mstar_response is not None and "mstar" in simulation.satellite_columns:
        own = learn_satellites(template, simulation, mstar=True)
        found["mstar_departures"] = replace(own, others=found["departures"].others)
    return template.with_info(**found)


def learn_departures(
    template: Template,
    simulation: Simulation,
    dark: Simulation | None,
    projected: bool,
    states: int,
) -> DeparturePrior:
    prior = learn_satellites(template, simulation, projected=projected)
    default = completed(prior, template, template.info.depth if projected else None).others
    samples = {"missed": (simulation, True), "dark": (dark, False)}
    others = [part for part in default if part.kind == "steady"]
    if not projected:
        numbers, slope = described(template, *steady_states(states, False), steady=True)
        points = numbers.points - slope[:, None] * slope.new_tensor(default_kinds(False).response)
        others = learned(replace(numbers, points=points), others, STEADY_SCATTER)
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
    shares = data.points.new_tensor(SHARES["host-centred"][:2])
    start = _as_mixture(
        [Component("satellites", 1.0, default.mean, default.covariance)], default.scatter
    )
    mean, covariance = with_tails(data, replace(start, weight=shares), (1, UNUSUAL), _IMAGINED)
    if projected:  # a table's members end anywhere between the simulation's sphere and the cylinder
        mean = mean / 2
        covariance = covariance + mean[:, None] * mean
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
def described(
    template: Template, tracers: Tracers, truth: Halo, steady: bool
) -> tuple[Noisy, Tensor]:
    """The halos' five numbers less their features in the true halos, and the last feature."""
    options: dict[str, Any] = asdict(truth.cosmology) | {"interlopers": False}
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
    members = simulation.host.argsort(stable=True).split(simulation.richness.tolist())
    fewest = _FEWEST_WITH_MSTAR if mstar else _FEWEST
    rich = [host for host, rows in enumerate(members) if len(rows) >= fewest]
    repeats = -(-_SURVEYS // max(1, len(rich))) if thinned else _AXES if projected else 1
    r200, views, hosts = simulation.r200, [], list[int]()
    for host, axis in itertools.product(rich, range(repeats)):
        inner = window[0] * (random.uniform(*_INNER_EDGE) if thinned else 1)
        rmin = simulation.r_inner[host].maximum(inner * r200[host])
        rmax = simulation.r_complete[host].minimum(window[1] * r200[host])
        columns, radius = _view(simulation, members[host], axis, projected, mstar)
        seen = ((radius > rmin) & (radius < rmax)).nonzero().flatten()
        if thinned and len(seen) >= fewest:
            seen = seen[_found(radius[seen] / r200[host], random)]
        if len(seen) >= fewest:
            limits = {"rmin": rmin, "rmax": rmax, "halo": seen.new_tensor(len(hosts))}
            limits = {name: x.expand(len(seen)) for name, x in limits.items()}
            views.append({name: x[seen] for name, x in columns.items()} | limits)
            hosts.append(host)
    if not views:
        return None, simulation.host[:0]
    joined: dict[str, Any] = {name: torch.cat([view[name] for view in views]) for name in views[0]}
    return Tracers(**joined), simulation.host.new_tensor(hosts)


def _view(
    simulation: Simulation, rows: Tensor, axis: int, projected: bool, mstar: bool
) -> tuple[dict[str, Tensor], Tensor]:
    """Some satellites' columns, and their radii."""
    position, velocity = (x[rows].roll(axis, 1) for x in (simulation.position, simulation.velocity))
    if projected:
        radius = position[:, :2].norm(dim=-1)
        return {"r_proj": radius, "v_los": velocity[:, 2]}, radius
    vectors = torch.cat([position, velocity], 1).T
    columns = dict(zip(("x", "y", "z", "vx", "vy", "vz"), vectors, strict=True))
    if mstar:
        given = torch.as_tensor(simulation.satellite_columns["mstar"]).to(position)[rows]
        columns["mstar"] = given.where((given == 0) | (given >= LEAST_STELLAR_MASS), torch.nan)
    return columns, position.norm(dim=-1)


def _found(radius: Tensor, random: np.random.Generator) -> np.ndarray:
    """The satellites that a random survey finds, from their radii in R200.

    They are drawn with replacement, or the shallowest surveys would find too few to learn from.
    """
    complete_to, fall = (np.exp(random.uniform(*np.log(x))) for x in (_COMPLETE_TO, _FALL))
    chance = (1 + (radius.numpy() / complete_to) ** 4) ** (-fall / 4)
    chance /= chance.sum()
    return random.choice(
        len(chance), min(_MOST_TRACERS, math.ceil(1 / (chance @ chance))), p=chance
    )
