"""The denominator of the likelihood: the number of tracers that each selection lets through."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torchhalo.numerics.quadrature import gauss_rule
from torchhalo.observe import densities
from torchhalo.observe.nodes.phase_space import over_velocities, with_orientations
from torchhalo.observe.population import Options
from torchhalo.observe.selection.parts import Selection
from torchhalo.observe.terms import Term

Limits = Mapping[str, Tensor]  # each [selections, 1]

_PLAIN_NODES, _COMPLETENESS_NODES, _EDGE_NODES = 12, 64, 4
_CORE = 0.03  # of the outer radius
_PROJECTED_NODES = 8  # and twice as many where the density may take any shape


def spatial_normalizer(limits: Limits, selection: Selection, options: Options) -> Term:
    if not (selection.completeness or selection.depth or selection.phase_space or options.reshaped):
        rmin, rmax = limits["rmin"].maximum(1e-6 * limits["rmax"]), limits["rmax"]
        return Term(densities.radial_window, {"log_rmin": rmin.log(), "log_rmax": rmax.log()})
    nodes = _COMPLETENESS_NODES if selection.completeness else _PLAIN_NODES
    if selection.phase_space:
        nodes = max(selection.phase_space.nodes[0], nodes // 2)
    r, width = reachable_radii(limits, nodes, options.sun.distance)
    volume = 4 * math.pi * r**2 * width
    if not selection.phase_space:
        return Term(densities.position, {"log_r": r.log()}).weighted(volume * selection.fraction(r))
    points = over_velocities(r, limits["dispersion"], *selection.phase_space.nodes[1:])
    volume = volume.repeat_interleave(points.r.shape[1] // r.shape[1], dim=1)
    weight = volume * selection.fraction(points.r, points.v_r, points.v_t)
    if options.vectors:
        return with_orientations(points).term().weighted(weight.repeat(1, 2))
    return points.term().weighted(weight)


def projected_normalizer(
    limits: Limits, selection: Selection, members: densities.Density, stretched: bool
) -> Term:
    """The weights of a row add up to the area that it surveys."""
    nodes = _COMPLETENESS_NODES if selection.completeness else _PROJECTED_NODES * (1 + stretched)
    radius, width = _radial_rule(limits["rmin"], limits["rmax"], nodes)
    data = {"log_r": radius.log(), "vmax": limits["vmax"], "variance": limits["variance"]}
    return Term(members, data).weighted(2 * math.pi * radius * width * selection.fraction(radius))


def reachable_radii(
    limits: Limits, nodes: int, sun: float, core: float = _CORE
) -> tuple[Tensor, Tensor]:
    """Radii and their widths, times the fraction of each shell within the survey's depth."""
    rmin, rmax = limits["rmin"], limits["rmax"]
    if "depth" not in limits:
        return _radial_rule(rmin, rmax, nodes, core)
    depth = limits["depth"]
    whole, none = (edge.clamp(rmin, rmax) for edge in ((depth - sun).abs(), depth + sun))
    panels = (_radial_rule(rmin, whole, nodes, core), _radial_rule(whole, none, _EDGE_NODES, core))
    r, width = (torch.cat(parts, -1) for parts in zip(*panels, strict=True))
    return r, width * ((depth**2 - (r - sun) ** 2) / (4 * r * sun)).clamp(0, 1)


def _radial_rule(
    start: Tensor, stop: Tensor, nodes: int, share: float = _CORE
) -> tuple[Tensor, Tensor]:
    """Gauss-Legendre in ln(r + core); the core lets a window start at zero."""
    t, weight = gauss_rule(nodes, start)
    core = share * stop
    span = ((stop + core) / (start + core)).log()
    shifted = (start + core) * (span * t).exp()
    return shifted - core, shifted * span * weight
