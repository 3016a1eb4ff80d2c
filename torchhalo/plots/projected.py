"""Projected fits: one host's phase space, and a catalogue's masses against richness."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.df.relaxed.sightlines.grid import TOP
from torchhalo.df.relaxed.sightlines.likelihood import SightlineLikelihood
from torchhalo.df.relaxed.sightlines.rows import exact_term
from torchhalo.model import HaloModel, Tables
from torchhalo.numerics.statistics import weighted_quantiles
from torchhalo.observe.nodes.face_value import Kind
from torchhalo.observe.terms import Term
from torchhalo.plots.style import DATA, INNER, LG_MASS, MODEL, OUTER, legend_above, log_ticks, plain
from torchhalo.results.at_fit import chunks_at
from torchhalo.results.fit import Fit

_LEVELS = (0.0228, 0.1587, 0.5, 0.8413, 0.9772)
_MARGIN = 1.25  # the axes show this much of the window


def draw_phase_space(
    figure: Any, model: HaloModel, tracers: Tables, fit: Fit, member: Tensor | None
) -> None:
    """The first population's galaxies by membership, over the fitted members' velocities."""
    table = tracers if isinstance(tracers, Tracers) else tracers[0]
    axes, used = figure.subplots(), plain(fit.tracer_kind[: len(table)]) != Kind.CUT
    radius, velocity = plain(table["r_proj"]), plain(table.get("v_los"))
    rmin, rmax, vmax = plain(fit.window).reshape(-1, 3)[0]
    radii = torch.linspace(max(rmin, 0.01 * rmax), rmax, 60, dtype=torch.float64)
    ends = [plain(x) for x in _member_quantiles(model, tracers, fit, radii)]
    for k, (shade, label) in enumerate(((OUTER, "95% of members"), (INNER, "68% of members"))):
        band = (plain(radii), ends[k], ends[-1 - k])
        axes.fill_between(*band, color=shade, linewidth=0, label=label)
    axes.plot(plain(radii), ends[2], color=MODEL, linewidth=0.7)

    size = np.clip(1200 / used.sum(), 2.5, 12)
    if member is None:
        axes.scatter(radius[used], velocity[used], size, DATA, linewidths=0, label="tracers")
    else:
        colour = plain(member[: len(table)])[used]
        style = {"cmap": "inferno_r", "vmin": 0, "vmax": 1, "edgecolors": "0.2", "linewidths": 0.2}
        dots = axes.scatter(radius[used], velocity[used], size, colour, **style)
        figure.colorbar(dots, ax=axes, label="membership probability", location="bottom")
    if not used.all():
        axes.scatter(radius[~used], velocity[~used], size, "0.7", linewidths=0, label="not fitted")
        axes.set_xlim(0, min(_MARGIN * rmax, 1.02 * radius.max()))
        if np.nanmax(abs(velocity), initial=0) > _MARGIN * vmax:
            axes.set_ylim(-_MARGIN * vmax, _MARGIN * vmax)
    if (r200 := float(fit.halo.r200)) < rmax:
        axes.axvline(r200, color="0.4", linewidth=0.6, label="$R_{200}$")
    axes.set(xlabel="$R$ / kpc", ylabel=r"$v_\mathrm{los}$ / (km/s)")
    legend_above(axes, 1)


def draw_richness(axes: Any, fit: Fit) -> None:
    """Each group's mass against the number of galaxies in its window."""
    members, mass, error = plain(fit.n_tracers), plain(fit.lg_m200), plain(fit.lg_m200_err_total)
    good = plain(fit.converged if fit.measured is None else fit.measured)
    if (~good & np.isfinite(mass)).any():
        axes.scatter(
            members[~good], mass[~good], 8, "0.6", "x", linewidths=0.6, label="not measured"
        )
    bars = error[good] if good.sum() <= 300 else None  # more would hide the points
    style = {"color": MODEL, "ecolor": INNER, "markersize": 2, "elinewidth": 0.5}
    style["label"] = "best fit" if bars is None else "best fit, total 68%"
    axes.errorbar(members[good], mass[good], bars, fmt="o", **style)
    axes.set(xscale="log", xlabel="galaxies in the window", ylabel=LG_MASS)
    log_ticks(axes.xaxis)
    legend_above(axes, 2)


@torch.no_grad()
def _member_quantiles(model: HaloModel, tracers: Tables, fit: Fit, radii: Tensor) -> list[Tensor]:
    """Of the true velocities at each radius. A stack is drawn for its median host."""
    problem = model.to("cpu", torch.float64)._as_fitted(tracers, fit)
    chunk, x, _ = next(chunks_at(problem, fit))
    values, likelihood = chunk.posterior.named(x), chunk.posterior.likelihoods[0]
    state = likelihood.host_state(values)
    host = state["log_v_s"].argsort()[len(state["log_v_s"]) // 2]
    velocity = torch.linspace(-1, 1, 1001, dtype=torch.float64)
    if isinstance(likelihood, SightlineLikelihood):
        velocity = TOP * likelihood.speed * velocity
        pairs = torch.cartesian_prod(radii, velocity)
        term = exact_term(pairs[:, 0], pairs[:, 1], host.expand(len(pairs)))
        weight = likelihood.node_weights(values)(term).view(len(radii), -1).softmax(-1)
    else:
        velocity = 2 * state["log_v_s"][host].exp() * velocity
        data = {"log_r": radii.log()[:, None], "v_los": velocity, "variance": radii.new_zeros(1, 1)}
        term = Term(likelihood.normalizer.density, data, {"host": host.expand(len(radii))})
        term = replace(term, effects=tuple(e for e in likelihood.effects if e.stretches))
        weight = term.at_nodes(likelihood.template, state).softmax(-1)
    velocity = velocity + values.get("v_offset", 0.0)
    return list(weighted_quantiles(velocity.expand_as(weight), weight, _LEVELS))
