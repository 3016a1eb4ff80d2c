"""Learn how a simulation's hosts depart from a template, given their true masses."""

from dataclasses import asdict, replace

import torch
from torch import Tensor

from torchhalo.data.schema import LEAST_STELLAR_MASS
from torchhalo.data.simulation import Simulation
from torchhalo.data.tracers import Tracers
from torchhalo.inference.start import starting_point
from torchhalo.model import HaloModel
from torchhalo.numerics.mixtures import Gaussians
from torchhalo.numerics.newton import maximize
from torchhalo.physics.nfw import LN10
from torchhalo.templates.base import Template
from torchhalo.templates.departures import NAMES, SHARES, UNUSUAL, WIDE, DeparturePrior

_WINDOW = (0.15, 1.3)  # in R200: 30-300 kpc for a host like the Milky Way
_FEWEST, _FEWEST_WITH_MSTAR = 20, 5  # a host with fewer satellites has only bright, slow ones
_IMAGINED = 6  # hosts that follow the default prior, and steady one that is learned from few
_ROUNDS = 200
_KEPT = 0.004  # of the scatter in ln(speed) that no data can show, so the covariance has an inverse


def with_departures(template: Template, simulation: Simulation) -> Template:
    """A copy whose `info` holds the priors on departures, without and with stellar masses."""
    found = {"departures": learn_departures(template, simulation, False)}
    if template.info.mstar_response is not None and "mstar" in simulation.satellite_columns:
        found["mstar_departures"] = learn_departures(template, simulation, True)
    return template.with_info(**found)


def learn_departures(template: Template, simulation: Simulation, mstar: bool) -> DeparturePrior:
    """By expectation-maximisation, which takes each host's own noise out of the covariance."""
    hosts = host_posteriors(template, simulation, mstar)
    default = DeparturePrior()
    if not (count := hosts.mean.shape[1]):
        return default
    first = torch.tensor(default.covariance, dtype=torch.float64)
    first[0, 0] += (default.scatter * LN10 / 3) ** 2
    own, wide = slice(0, len(NAMES)), first.new_tensor(WIDE) ** 2
    mean, covariance = first.new_zeros(len(NAMES)), first
    # Hosts are typical or unusual, as in a fit, so that a few odd ones do not widen all errors.
    share, factor = first.new_tensor(SHARES[:2]).log(), first.new_tensor([1, UNUSUAL**2])
    for _ in range(_ROUNDS):
        prior = Gaussians(share, mean.expand(2, -1), covariance * factor[:, None, None])
        found = hosts.with_prior(own, prior, wide)
        weight = (found.share / factor[:, None]).flatten()
        at, spread = (
            found.mean[..., own].flatten(0, 1),
            found.covariance[..., own, own].flatten(0, 1),
        )
        mean = weight @ at / (weight.sum() + 1)
        squares = spread + (at - mean)[:, None] * (at - mean)[..., None]
        total = (weight[:, None, None] * squares).sum(0) + _IMAGINED * first
        covariance = (total + total.T) / (2 * (count + _IMAGINED))
    # A common factor on all speeds is a change of mass. What the other departures do not tell of
    # it can only widen every error alike, and so is kept apart.
    unseen = (covariance.inverse()[0, 0] ** -1 - _KEPT**2).clamp(min=0)
    covariance[0, 0] -= unseen
    rows = tuple(map(tuple, covariance.tolist()))
    return DeparturePrior(tuple(mean.tolist()), rows, float(3 * unseen.sqrt() / LN10))


@torch.no_grad()
def host_posteriors(template: Template, simulation: Simulation, mstar: bool) -> Gaussians:
    """Each host's departures and then its centre's velocity, under the wide prior."""
    tracers, lg_m200 = _as_tracers(simulation, mstar)
    means, covariances = [lg_m200.new_zeros(0, 8)], [lg_m200.new_zeros(0, 8, 8)]
    model = HaloModel(template, **asdict(simulation.cosmology))
    for chunk in model._problem(tracers).chunks() if tracers is not None else ():
        whole = chunk.posterior
        constants = {**whole.constants, "lg_m200": lg_m200[chunk.halos]}
        posterior = replace(whole, parameters=whole.parameters[1:], constants=constants)
        start = starting_point(chunk.selected, whole.parameters)[:, 1:]
        lower, upper, scale = posterior.box(start)
        best = maximize(posterior, start, lower=lower, upper=upper, scale=scale)
        names = [parameter.name for parameter in posterior.parameters]
        order = [names.index(name) for name in (*NAMES, "centre_vx", "centre_vy", "centre_vz")]
        sound = best.converged & best.covariance.isfinite().all((1, 2))
        means.append(best.x[sound][:, order])
        covariances.append(best.covariance[sound][:, order][:, :, order])
    mean, covariance = (torch.cat(parts)[None].cpu().double() for parts in (means, covariances))
    return Gaussians(torch.zeros_like(mean[..., 0]), mean, covariance)


def _as_tracers(simulation: Simulation, mstar: bool) -> tuple[Tracers | None, Tensor]:
    """All satellites of the hosts that have enough, and those hosts' masses."""
    rmin = simulation.r_inner.maximum(_WINDOW[0] * simulation.r200)[simulation.host]
    rmax = simulation.r_complete.minimum(_WINDOW[1] * simulation.r200)[simulation.host]
    radius = simulation.position.norm(dim=-1)
    inside = (radius > rmin) & (radius < rmax)
    count = torch.bincount(simulation.host[inside], minlength=simulation.n_hosts)
    rich = count >= (_FEWEST_WITH_MSTAR if mstar else _FEWEST)
    rows = (inside & rich[simulation.host]).nonzero().flatten()
    rows = rows[simulation.host[rows].argsort(stable=True)]
    vectors = torch.cat([simulation.position[rows], simulation.velocity[rows]], 1)
    columns = dict(zip(("x", "y", "z", "vx", "vy", "vz"), vectors.T, strict=True))
    if mstar:
        given = torch.as_tensor(simulation.satellite_columns["mstar"]).to(radius)[rows]
        columns["mstar"] = given.where((given == 0) | (given >= LEAST_STELLAR_MASS), torch.nan)
    columns |= {"rmin": rmin[rows], "rmax": rmax[rows], "halo": simulation.host[rows]}
    return Tracers(**columns) if len(rows) else None, simulation.lg_m200[rich]
