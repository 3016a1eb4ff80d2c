"""Terms for the rows that the table serves, and their readings of it.

Such a term's data are `r` with `log_weight` [rows, places], and from the Sun the `cosine` of the
angle between the line of sight and the radius. Rows with a velocity have `v_los`, its error's
`variance` and a rule for that error; the others have the `vmax` up to which velocities are summed.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchhalo.df.relaxed.basis import Extent
from torchhalo.df.relaxed.sightlines.blocks import Reading
from torchhalo.df.relaxed.sightlines.grid import EVEN_BELOW, TOP, Grid
from torchhalo.numerics.gaussians import log_normal, share_within
from torchhalo.numerics.quadrature import gauss_rule, stretch
from torchhalo.numerics.segments import rows_by_value, segment_sum
from torchhalo.observe.densities import Data, Property
from torchhalo.observe.nodes.errors import distance_errors, distance_ratio
from torchhalo.observe.nodes.face_value import Kind, spherical_velocities
from torchhalo.observe.selected import Selected
from torchhalo.observe.selection.core import gaussian_velocities
from torchhalo.observe.selection.normalizer import Limits, reachable_radii
from torchhalo.observe.selection.windows import require_visible
from torchhalo.observe.terms import Term, safe_log
from torchhalo.templates.base import Template

SERVED = (Kind.V_LOS, Kind.V_R, Kind.POSITION)
_MANY, _CELLS = 10_000, 72  # rows beyond which they are binned, and the cells along each axis
# Errors above these get 3 and then 9 nodes: in velocity over the dispersion, and in ln distance.
_VELOCITY_ERRORS, _DISTANCE_ERRORS, _NODES = (0.0, 0.25), (0.0, 0.1), (1, 3, 9)
_WINDOW_NODES, _RADIAL_NODES = 9, 24


def from_table(template: Template, halo: Property, data: Data) -> Tensor:
    """Marks a term that is read off the table."""
    raise TypeError("these rows have no density but that of their table.")


def table_terms(selected: Selected, extent: Extent) -> Iterator[tuple[Tensor, Term]]:
    """Rows and their terms, for the kinds that are `SERVED`."""
    tracers, observed = selected.tracers, selected.observed
    velocity, variance = _velocities(selected)
    dispersion = extent.dispersion2.sqrt().to(velocity)[tracers.halo]
    in_velocity = _level(variance.sqrt() / dispersion, _VELOCITY_ERRORS) + 1
    in_velocity = in_velocity.masked_fill(observed.kind == Kind.POSITION, 0)
    in_distance = _level(_distance_error(selected), _DISTANCE_ERRORS)
    key = (in_velocity + 4 * in_distance) * 2 + is_photometry(selected)
    served = torch.isin(observed.kind, observed.kind.new_tensor(SERVED))
    for value, rows in rows_by_value((key + 1) * served):
        if not value:
            continue
        (distances, velocities), photometry = divmod((value - 1) // 2, 4), (value - 1) % 2
        data = _places(selected, rows, _NODES[distances])
        if velocities:
            normal, weight = _hermite(_NODES[velocities - 1], velocity)
            data |= {"v_los": velocity[rows, None], "variance": variance[rows, None]}
            data |= {"normal": normal.expand(len(rows), -1)}
            data |= {"log_share": weight.log().expand(len(rows), -1)}
        elif tracers.frame == "projected" and not photometry:
            data |= {"vmax": selected.limit("vmax", rows)[:, None], "variance": 0 * data["r"]}
        term = Term(from_table, data)
        if (selection := selected.population.selection).completeness:
            term = term.weighted(
                require_visible(selection.fraction(data["r"]), tracers.select(rows))
            )
        yield rows, term


def table_normalizer(selected: Selected, limits: Limits, halo: Tensor, extent: Extent) -> Term:
    """The windows act on measured radii and velocities, so typical errors are convolved in."""
    selection, like = selected.population.selection, limits["rmin"]
    inner, outer = (end[halo, None].to(like) for end in (extent.inner, extent.outer))
    reach = {"rmin": limits["rmin"].maximum(inner), "rmax": limits["rmax"].minimum(outer)}
    nodes = _RADIAL_NODES * (3 if selection.completeness and selection.completeness.known else 1)
    sun = selected.options.sun.distance
    r, width = reachable_radii({**limits, **reach}, nodes, sun, core=0.0)
    if selected.tracers.frame == "projected":
        data = {"r": r, "log_r": r.log(), "vmax": limits["vmax"], "variance": limits["variance"]}
        return Term(from_table, data).weighted(2 * math.pi * r * width * selection.fraction(r))
    volume, angle = 4 * math.pi * r**2 * width, {}
    if selected.tracers.frame == "heliocentric":
        squares = segment_sum(
            _distance_error(selected) ** 2, selected.tracers.halo, len(selected.count)
        )
        error = ((squares / selected.count.clamp(min=1))[halo, None, None] + 1e-12).sqrt()
        normal, weight = _hermite(3, r)
        ratio = (1 + error * normal).clamp(min=0.05)
        r, volume = (
            (r[..., None] * ratio).flatten(1),
            (volume[..., None] * ratio**2 * weight).flatten(1),
        )
        angle = {"cosine": (1 + 2 / 3 * (sun / r) ** 2).rsqrt()}  # any would do; this is typical
    data = {"r": r, "log_r": r.log(), **angle}
    return Term(from_table, data).weighted(volume * selection.fraction(r))


def exact_term(radius: Tensor, v_los: Tensor, host: Tensor) -> Term:
    """Projected rows with no errors, for `node_weights`. Each argument is [rows]."""
    zeros = dict.fromkeys(("log_weight", "normal", "log_share"), torch.zeros_like(radius)[:, None])
    return Term(from_table, {"r": radius[:, None], "v_los": v_los[:, None]} | zeros, {"host": host})


def binned(term: Term) -> Term:
    """Very many exact rows of one halo, shared linearly among the corners of fine cells."""
    data, own = term.data, term.per_row["selection"]
    if len(term) < _MANY or term.density is not from_table or "cosine" in data or "vmax" in data:
        return term
    if data["log_weight"].any() or data.get("variance", own[:0]).any() or (own != own[0]).any():
        return term
    axes = {"r": data["r"][:, 0].clamp(min=1e-6).log()}
    axes |= {"v_los": data["v_los"][:, 0]} if "v_los" in data else {}
    weight = term.tempered(torch.ones_like(axes["r"]))[None]
    cell, knots = torch.zeros_like(own)[None], []
    for x in axes.values():
        low, high = x.detach().aminmax()
        place = (x - low) / (high - low + 1e-9) * (_CELLS - 1)
        below = place.detach().floor().clamp(max=_CELLS - 2)
        weight = torch.cat([weight * (below + 1 - place), weight * (place - below)])
        cell = torch.cat([_CELLS * cell + below.long() + side for side in (0, 1)])
        knots.append(low.lerp(high, torch.linspace(0, 1, _CELLS).to(x)))
    total = segment_sum(weight.flatten(), cell.flatten(), _CELLS ** len(axes))
    used = total.nonzero().flatten()
    corners = torch.cartesian_prod(*knots).view(len(total), -1)[used]
    moved = dict(zip(axes, corners.split(1, -1), strict=True))
    moved |= {"log_r": moved["r"], "r": moved["r"].exp()}
    term = term.select(torch.zeros_like(used))
    return Term(
        from_table, term.data | moved, term.per_row | {"weight": total[used]}, None, term.effects
    )


def is_photometry(selected: Selected) -> Tensor:
    """[rows]: whether each belongs to a complete list of positions."""
    return selected.tracers.get("photometry", 0) > 0


def reading(grid: Grid, data: Data) -> Reading:
    """Of a term's data, as the effects leave them."""
    velocity, log_share = _with_errors(grid, data) if "v_los" in data else _in_window(grid, data)
    weights, log_tail = grid.velocities(velocity)
    log_weight = data["log_weight"][..., None] + (log_share + log_tail)[:, None]
    return Reading(grid.places(data["r"], data.get("cosine")), weights, log_weight)


def _with_errors(grid: Grid, data: Data) -> tuple[Tensor, Tensor]:
    """Nodes follow the error times a Gaussian as wide as the DF, and so cover the narrower."""
    seen = data["v_los"] - data.get("centre", 0.0)
    if "vx" in data:  # an effect may have changed the frame
        seen = torch.stack([data[f"v{axis}"] * data[f"s{axis}"] for axis in "xyz"]).sum(0)
    if data["normal"].shape[1] == 1:
        return seen, data["log_share"]
    envelope, noise = grid.speed**2, data["variance"]
    signal = envelope / (envelope + noise)
    true = seen * signal + (signal * noise).sqrt() * data["normal"]
    return true, data["log_share"] + log_normal(seen, envelope + noise) - log_normal(true, envelope)


def _in_window(grid: Grid, data: Data) -> tuple[Tensor, Tensor]:
    t, weight = gauss_rule(_WINDOW_NODES, grid.speed)
    top, scale = TOP * grid.speed, EVEN_BELOW * grid.speed
    if "vmax" not in data:
        velocity, jacobian = stretch(t.expand(len(data["r"]), -1), scale, top)
        return velocity, (2 * jacobian * weight).log()
    vmax, centre, variance = data["vmax"], data.get("centre", 0.0), data["variance"]
    variance = variance + (1e-4 * grid.speed) ** 2
    velocities, widths = [], []
    for sign in (-1, 1):
        end = (vmax - sign * centre + 3 * variance.sqrt()).clamp(1e-3 * top, top)
        velocity, jacobian = stretch(t, scale, end)
        velocities.append(sign * velocity)
        widths.append(jacobian * weight)
    velocity = torch.cat(velocities, -1)
    return velocity, safe_log(
        torch.cat(widths, -1) * share_within(vmax, variance, velocity + centre)
    )


def _places(selected: Selected, rows: Tensor, nodes: int) -> dict[str, Tensor]:
    r = selected.observed.radius[rows, None]
    if selected.tracers.frame == "projected":
        return {"r": r, "log_r": r.clamp(min=1e-6).log(), "log_weight": 0 * r}
    if selected.observed.sky is None:
        return {"r": r, "log_weight": 0 * r}
    sky, tracers = selected.observed.sky.select(rows), selected.tracers.select(rows)
    normal, weight = _hermite(nodes, r)
    ratio = distance_ratio(*distance_errors(tracers), normal)
    outward, east, north = sky.sun_position[..., None].unbind(1)
    outward = outward + ratio * tracers["distance"][:, None]
    r = (outward**2 + east**2 + north**2).sqrt()
    data = {"r": r, "cosine": outward / r, "log_weight": 2 * ratio.log() + weight.log()}
    if selected.options.vectors and not sky.velocity[:, 0].isnan().any():
        for axis, sight in zip("xyz", sky.axes[:, 0, :, None].unbind(1), strict=True):
            data |= {f"s{axis}": sight, f"v{axis}": sight * _velocities(selected)[0][rows, None]}
    return data


def _velocities(selected: Selected) -> tuple[Tensor, Tensor]:
    """Each row's along its line of sight, in the halo's frame, and the variance of its error."""
    if selected.tracers.frame in ("spherical", "cartesian"):
        velocity = spherical_velocities(selected.tracers)[0]
        return velocity, torch.zeros_like(velocity)
    velocity, variance = gaussian_velocities(selected.tracers)
    sky = selected.observed.sky
    return velocity if sky is None else velocity + sky.sun_velocity[:, 0], variance


def _distance_error(selected: Selected) -> Tensor:
    if selected.observed.sky is None:
        return torch.zeros_like(selected.observed.radius)
    return torch.cat(distance_errors(selected.tracers), 1).mean(1)


def _level(error: Tensor, limits: tuple[float, ...]) -> Tensor:
    return torch.bucketize(error.detach(), error.new_tensor(limits))


def _hermite(nodes: int, like: Tensor) -> tuple[Tensor, Tensor]:
    normal, weight = map(like.new_tensor, np.polynomial.hermite_e.hermegauss(nodes))
    return normal, weight / weight.sum()
