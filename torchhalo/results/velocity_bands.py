"""The velocities that a fitted DF predicts at each radius, whatever its freedom and potential."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchhalo.inference.problem import Problem
from torchhalo.observe.nodes.phase_space import Points
from torchhalo.results.at_fit import chunks_at
from torchhalo.results.fit import Fit

_CELLS = 96  # in |v_r|, and in v_t


@torch.no_grad()
def velocity_quantiles(
    problem: Problem, fit: Fit, radii: Tensor, levels: Sequence[float]
) -> dict[str, Tensor]:
    """v_r and v_t [levels, radii] in km/s, for the first population of one halo."""
    chunk, x, _ = next(chunks_at(problem, fit))
    likelihood, sample = chunk.posterior.likelihoods[0], chunk.selected[0]
    r = radii.to(sample.radius)[:, None]
    values = chunk.posterior.named(x)
    speed_unit = likelihood.host_state(values)["log_v_s"].flatten()
    host = speed_unit.argsort()[len(speed_unit) // 2]  # the middle one, in a stack
    step = (6 * sample.speed_scale).maximum(1.1 * sample.observed.speed2.max().sqrt()) / _CELLS
    middles = step * (torch.arange(_CELLS).to(r) + 0.5)
    v_r, v_t = (x.expand(len(r), -1) for x in torch.cartesian_prod(middles, middles).T)
    term = Points(r.expand_as(v_r), v_r, v_t, v_t.log()).term().with_rows(host=host.expand(len(r)))
    term = replace(term, effects=tuple(e for e in likelihood.effects if e.reshapes_density))
    share = likelihood.node_weights(values)(term).softmax(-1).view(-1, _CELLS, _CELLS)
    radial = share.sum(2) / 2
    return {
        "v_r": step * (_cells_below(torch.cat([radial.flip(1), radial], 1), levels) - _CELLS),
        "v_t": step * _cells_below(share.sum(1), levels),
    }


def _cells_below(share: Tensor, levels: Sequence[float]) -> Tensor:
    """How many cells, and what part of the next, hold each level of the probability."""
    missing = share.new_tensor(levels)[:, None, None] - (share.cumsum(-1) - share)
    return (missing / share.clamp(min=1e-30)).clamp(0, 1).sum(-1)
