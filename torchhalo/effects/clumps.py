"""Weights that let a clump of satellites, which fell in together, count as about one tracer."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhalo.data.sun import Sun
from torchhalo.data.tracers import Tracers
from torchhalo.effects.moving_centre import require_directions
from torchhalo.numerics.segments import segment_sum
from torchhalo.numerics.untraced import untraced
from torchhalo.observe.effect import Effect
from torchhalo.observe.likelihood import Likelihood
from torchhalo.observe.selected import Selected
from torchhalo.templates.base import Template

# The kernel's width in units of the halo's rms coordinate and velocity, and the number of tracers
# that it holds for. It narrows as N^(-1/6), so that chance neighbours stay equally rare.
_WIDTH, _AT_SIZE = 0.5, 80
_REACH = 3.5  # widths


@dataclass(frozen=True)
class TemperedClumps(Effect):
    def applies(self, tracers: Tracers, template: Template) -> bool:
        require_directions(tracers, "tempering clumps")
        return True

    def prepare(self, likelihood: Likelihood, selected: Selected) -> Likelihood:
        weight = clump_weights(selected.tracers, selected.options.sun)
        terms = tuple(t.with_rows(weight=weight[t.per_row["row"]]) for t in likelihood.terms)
        count = torch.zeros_like(likelihood.normalizer.per_row["count"])
        for term in terms:
            count = count.index_add(0, term.per_row["selection"], term.per_row["weight"])
        normalizer = likelihood.normalizer.with_rows(count=count)
        return replace(likelihood, terms=terms, normalizer=normalizer)

    def settings(self) -> dict[str, Any]:
        return {"temper_clumps": True}

    def describe(self) -> Iterator[tuple[str, str]]:
        yield "clumps", "tempered"


def clump_weights(tracers: Tracers, sun: Sun) -> Tensor:
    """1 / (1 + Gaussian-weighted neighbours in phase space); 1 where a velocity is incomplete."""
    speeds = ("v_los", "pmra") if tracers.frame == "heliocentric" else ("vx", "vy")
    complete = ~(tracers.get(speeds[0]) + tracers.get(speeds[1])).isnan()
    known = tracers.select(complete)
    vectors, halo = _vectors(known, sun), known.halo
    count = torch.bincount(halo, minlength=tracers.n_halos).to(vectors)[halo]
    square = segment_sum(vectors.square().mean(-1).T, halo, tracers.n_halos)[:, halo] / count
    width = square.clamp(min=1e-20).sqrt() * _WIDTH * (_AT_SIZE / count) ** (1 / 6)
    points = (vectors / width.T[..., None]).flatten(1)
    first, second = _close_pairs(points, halo)
    nearness = (-0.5 * (points[first] - points[second]).square().sum(-1)).exp()
    neighbours = segment_sum(nearness.repeat(2), torch.cat([first, second]), len(points))
    return torch.ones_like(complete, dtype=points.dtype).masked_scatter(
        complete, 1 / (1 + neighbours)
    )


@untraced
def _close_pairs(points: Tensor, halo: Tensor) -> Tensor:
    from scipy.spatial import KDTree  # slow to import

    # A seventh coordinate keeps the halos apart in one tree.
    apart = np.column_stack([points.detach().double().cpu(), 100.0 * _REACH * halo.cpu().numpy()])
    pairs = KDTree(apart).query_pairs(_REACH, output_type="ndarray").T
    return torch.from_numpy(pairs).to(halo)


def _vectors(tracers: Tracers, sun: Sun) -> Tensor:
    """Positions and velocities at face value, [rows, 2, 3]."""
    if tracers.frame == "heliocentric":
        sky = map(tracers.get, ("ra", "dec", "distance", "v_los", "pmra", "pmdec"))
        return torch.stack(sun.to_galactocentric(*sky), 1)
    names = ("x", "y", "z", "vx", "vy", "vz")
    return torch.stack([tracers.get(name) for name in names], -1).view(-1, 2, 3)
