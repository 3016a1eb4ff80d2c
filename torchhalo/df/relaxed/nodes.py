"""Tracers and selections as points of phase space, since no table holds a DF that may change."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhalo.df.relaxed.basis import Extent
from torchhalo.numerics.quadrature import gauss_rule, stretch
from torchhalo.numerics.segments import rows_by_value, segment_range
from torchhalo.observe import densities
from torchhalo.observe.nodes.spatial import spatial_points
from torchhalo.observe.selected import Selected
from torchhalo.observe.selection.normalizer import Limits, reachable_radii, spatial_normalizer
from torchhalo.observe.selection.windows import require_visible
from torchhalo.observe.terms import Term, safe_log

# Nodes in radius, speed and direction. An error in the normaliser counts once for each tracer, so
# halos with more than so many tracers get the next rule.
_RULES = ((8, 14, 8), (14, 22, 12), (20, 36, 16))
_MOST_TRACERS = (150, 1500)
_FASTEST = 5.0  # times the dispersion
_WALL = 1e4  # how steeply ln f falls beyond that; a step would have no gradient in the data


def orbit_nodes(
    selected: Selected, limits: Limits, halo: Tensor, extent: Extent
) -> tuple[Term, Iterator[tuple[Tensor, Term]]]:
    """The normaliser of selections with these limits and halos, and rows with their terms."""
    normalizer = _normalizer(selected, limits, halo, extent, _top_speed(selected))
    return normalizer, phase_space_terms(selected)


def nodes_per_halo(n_tracers: Tensor) -> Tensor:
    return n_tracers.new_tensor([math.prod(rule) for rule in _RULES])[_rule_of(n_tracers)]


def phase_space_terms(
    selected: Selected, among: Tensor | None = None
) -> Iterator[tuple[Tensor, Term]]:
    """Rows and their terms: of all tracers, or of those with these indices."""
    tracers, observed = selected.tracers, selected.observed
    if among is not None:
        tracers, observed = tracers.select(among), observed.select(among)
    selection, top_speed = selected.population.selection, _top_speed(selected)
    dispersion = selected.speed_scale[tracers.halo]
    settings = selected.options, selection.phase_space is not None
    for rows, points in spatial_points(tracers, observed, dispersion, *settings):
        if not selection.phase_space and points.log_weight is not None:
            # Where the normaliser does not look, the coefficients could raise f at no cost.
            top = top_speed[tracers.halo[rows], None]
            excess = ((points.v_r**2 + points.v_t**2) / top**2 - 1).clamp(min=0)
            points = replace(points, log_weight=points.log_weight - _WALL * excess**2)
        term = points.term()
        if selection.completeness or selection.phase_space:
            found = selection.fraction(points.r, points.v_r, points.v_t)
            term = term.weighted(require_visible(found, tracers.select(rows)))
        yield rows if among is None else among[rows], term


def _top_speed(selected: Selected) -> Tensor:
    """[halos]: the speed at which f is taken to end."""
    speed = (selected.observed.speed2 + 1e-6).sqrt()
    if selected.observed.variance is not None:
        speed = speed - 3 * (selected.observed.variance + 1e-6).sqrt()
    fastest = segment_range(speed, selected.tracers.halo, len(selected.count))[1]
    return (_FASTEST * selected.speed_scale).maximum(1.4 * fastest)


def _normalizer(
    selected: Selected, limits: Limits, halo: Tensor, extent: Extent, top_speed: Tensor
) -> Term:
    """Its data is [selections, directions or 1, nodes]. Each row has the rule of its own halo."""
    selection, like = selected.population.selection, limits["rmin"]
    if selection.phase_space:
        return spatial_normalizer(limits, selection, selected.options)
    inner, outer = (end[halo, None].to(like) for end in (extent.inner, extent.outer))
    limits = {
        **limits,
        "rmin": limits["rmin"].maximum(inner),
        "rmax": limits["rmax"].minimum(outer),
        "fastest": top_speed[halo, None],
    }

    groups = list(rows_by_value(_rule_of(selected.count)[halo])) or [(0, halo)]
    parts = [
        _quadrature(selected, {name: x[rows] for name, x in limits.items()}, *_RULES[rule])
        for rule, rows in groups
    ]
    order = torch.cat([rows for _, rows in groups]).argsort()
    data = {name: _stacked([part[name] for part in parts], name)[order] for name in parts[0]}
    return Term(densities.phase_space, data)


def _quadrature(
    selected: Selected, limits: Limits, radii: int, speeds: int, directions: int
) -> dict[str, Tensor]:
    selection = selected.population.selection
    radii *= 3 if selection.completeness and selection.completeness.known else 1
    r, width = reachable_radii(limits, radii, selected.options.sun.distance, core=0.0)
    t, weight = gauss_rule(speeds, r)
    speed, jacobian = stretch(t, 1.5 * limits["dispersion"], limits["fastest"])
    shells = 4 * math.pi * r**2 * width * selection.fraction(r)
    volume = shells[..., None] * (4 * math.pi * speed**2 * jacobian * weight)[:, None]
    r, speed = (x.expand_as(volume).flatten(1)[:, None] for x in (r[..., None], speed[:, None]))
    # Directions crowd towards the radial one, where an anisotropic f is steep.
    t, weight = (x[:, None] for x in gauss_rule(directions, r))
    angle = math.pi / 2 * t**2
    share = weight * t * angle.sin()
    log_weight = safe_log(volume.flatten(1)[:, None]) + (share / share.sum()).log()
    momentum2 = (r * speed * angle.sin()) ** 2
    return {"r": r, "speed2": speed**2, "momentum2": momentum2, "log_weight": log_weight}


def _stacked(parts: list[Tensor], name: str) -> Tensor:
    """Smaller rules are padded to the last one with nodes that have no weight."""
    _, directions, nodes = parts[-1].shape
    fill = -1e4 if name == "log_weight" else 1.0
    gaps = [(0, nodes - x.shape[2], 0, directions - x.shape[1]) for x in parts]
    return torch.cat([pad(x, gap, value=fill) for x, gap in zip(parts, gaps, strict=True)])


def _rule_of(n_tracers: Tensor) -> Tensor:
    return torch.bucketize(n_tracers, n_tracers.new_tensor(_MOST_TRACERS))
