"""The posterior mean in lg M of a free DF that sees line-of-sight velocities alone.

Such a DF may trade mass for anisotropy along a plateau. The highest peak then changes with a single
tracer, and its curvature understates the error. The mean and the variance change smoothly.
"""

from dataclasses import replace

import torch

from torchhalo.inference.posterior import Posterior
from torchhalo.numerics.newton import Maximum

_STEPS = 5  # each way along lg M
_STEP, _STEP_RANGE = 0.8, (0.0, 0.25)  # a step in Laplace's errors, but within these dex


def mean_in_mass(best: Maximum, posterior: Posterior) -> Maximum:
    """The ridge is taken as straight, which can only narrow it, so the variance never falls."""
    variance = best.covariance[:, 0, 0]
    if not (used := best.converged & ~best.at_bound[:, 0] & (variance > 0)).any():
        return best
    lower, upper, _ = posterior.box(best.x)
    ridge = (best.covariance[:, 0] / variance[:, None]).nan_to_num()
    shares = ("interloper_fraction", "log_neighbours")  # a line would soon leave their range
    moved = ridge * ridge.new_tensor([own.name not in shares for own in posterior.parameters])
    moved = moved.masked_fill(best.at_bound, 0)
    steps = torch.arange(-_STEPS, _STEPS + 1, device=variance.device).to(variance)[:, None]
    steps = steps * (_STEP * variance[used].sqrt()).clamp(*_STEP_RANGE)
    points = (best.x[used] + steps[..., None] * moved[used]).clamp(lower, upper)
    weight = posterior.select(used).log_prob(points).softmax(0)
    shift, added = torch.zeros_like(variance), torch.zeros_like(variance)
    shift[used] = (weight * steps).sum(0).nan_to_num()
    added[used] = ((weight * (steps - shift[used]) ** 2).sum(0) - variance[used]).clamp(min=0)
    covariance = (
        best.covariance + added.nan_to_num()[:, None, None] * ridge[:, None] * ridge[..., None]
    )
    x = (best.x + shift[:, None] * moved).clamp(lower, upper)
    return replace(best, x=x, covariance=covariance)
