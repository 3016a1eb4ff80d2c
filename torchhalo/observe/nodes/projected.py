"""Terms for members seen in projection, and their densities per kpc^2 and km/s.

A row's data are `log_r`, `variance` (of its error), and `v_los` or else the window's `vmax`, over
which the density is then summed. An effect may add `centre`, the host's own velocity.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.numerics.gaussians import log_normal, share_within
from torchhalo.numerics.segments import rows_by_value
from torchhalo.observe.densities import Data, Property
from torchhalo.observe.selection.core import gaussian_velocities
from torchhalo.observe.selection.parts import Selection
from torchhalo.observe.selection.windows import require_visible
from torchhalo.observe.terms import Term
from torchhalo.templates.base import Template
from torchhalo.templates.projection import LOS_SPEED

PROJECTED_NODES = 15  # for the error of one velocity, under a rigid template
_ENVELOPE = 0.35  # about a template's dispersion, in its unit of speed


class Members:
    """The density of members, who reach `depth` R200 each way along the line of sight."""

    def __init__(self, depth: float) -> None:
        self.depth = depth

    def __eq__(self, other: object) -> bool:  # compiled kernels are kept by their density
        return isinstance(other, Members) and self.depth == other.depth

    def __hash__(self) -> int:
        return hash(self.depth)

    def __call__(self, template: Template, halo: Property, data: Data) -> Tensor:
        log_r_s = halo("log_r_s")
        return self._in_units(template, halo, data, data["log_r"] - log_r_s) - 2 * log_r_s

    def _in_units(self, template: Template, halo: Property, data: Data, log_x: Tensor) -> Tensor:
        log_v_s, centre = halo("log_v_s"), data.get("centre", 0.0)
        log_depth, noise = halo("log_c") + math.log(self.depth), data["variance"]
        if "v_los" not in data:
            # What errors and a moving host carry across the window's edge is taken from a Gaussian.
            vmax, untilted = data["vmax"], torch.zeros_like(noise)
            own = (template.moments(self.depth).log_variance(untilted, log_x) + 2 * log_v_s).exp()
            kept = share_within(vmax, own + noise, centre) / share_within(vmax, own, 0.0)
            return template.projection.slower(log_depth, log_x, vmax.log() - log_v_s) + kept.log()
        velocity, log_ratio = data["v_los"] - centre, torch.zeros_like(noise)
        if "normal" in data:
            # Nodes follow the error times a Gaussian as wide as the trial halo's DF, so that they
            # cover whichever of the two is narrower.
            envelope = _ENVELOPE**2 * (2 * log_v_s).exp()
            signal = envelope / (envelope + noise)
            true = velocity * signal + signal.sqrt() * (noise.sqrt() * data["normal"])
            log_ratio = log_normal(velocity, envelope + noise) - log_normal(true, envelope)
            velocity = true
        speed = LOS_SPEED.coordinate((-2 * log_v_s).exp() * velocity**2)
        return template.projection.density(log_depth, log_x, speed) - log_v_s + log_ratio


def projected_terms(
    tracers: Tracers, vmax: Tensor, members: Members, selection: Selection, gaussian: bool
) -> Iterator[tuple[Tensor, Term]]:
    """Rows and their term. A row with no velocity is taken to lie inside the velocity window.

    A `gaussian` DF needs no nodes for the errors.
    """
    velocity, variance = gaussian_velocities(tracers)
    nodes = torch.where(variance > 0, 1 if gaussian else PROJECTED_NODES, 1)
    for count, rows in rows_by_value(nodes.masked_fill(tracers.get("v_los").isnan(), 0)):
        radius = tracers["r_proj"][rows, None]
        data = {"log_r": radius.clamp(min=1e-3).log(), "variance": variance[rows, None]}
        data |= {"v_los": velocity[rows, None]} if count else {"vmax": vmax[rows, None]}
        term = Term(members, data)
        if count > 1:
            normal, weight = map(radius.new_tensor, np.polynomial.hermite_e.hermegauss(count))
            term = Term(members, data | {"normal": normal.expand(len(rows), -1)})
            term = term.weighted((weight / weight.sum()).expand(len(rows), -1))
        if selection.completeness:
            term = term.weighted(require_visible(selection.fraction(radius), tracers.select(rows)))
        yield rows, term


def by_error(selection: Tensor, variance: Tensor, vmax: Tensor) -> tuple[Tensor, Tensor]:
    """Split selections so that the rows of each have like errors, as `runs` would number them.

    The window acts on measured velocities, so the chance to be inside it depends on the error.
    """
    size = (2 * (variance.detach() / (0.1 * vmax.detach()) ** 2).log1p()).long().clamp(max=63)
    kinds, index = (64 * selection + size).unique(return_inverse=True)
    rows = torch.arange(len(index), device=index.device)
    return index, torch.zeros_like(kinds).scatter_reduce(0, index, rows, "amin", include_self=False)
