"""The posterior's mean in lg M, where line-of-sight velocities leave it with more than one peak.

A cluster's fastest galaxies may be members or interlopers, and a free DF may trade mass for
anisotropy along a plateau. The highest peak then changes with a single tracer, and its curvature
understates the error. The mean and the variance change smoothly.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchhalo.df.relaxed.sightlines.likelihood import SightlineLikelihood
from torchhalo.inference.posterior import Posterior
from torchhalo.numerics.mixtures import ramp
from torchhalo.numerics.newton import Maximum
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.mixture import Mixture, OverShares

_STEPS = 5  # each way along lg M
# A step is 0.8 of Laplace's error, but within these dex: under a template, and under a free DF.
_TEMPLATE_STEP, _FREE_STEP = (0.0, 0.25), (0.06, 0.25)
# Between these numbers of galaxies a template's mean takes over. With fewer, priors leave one peak.
_RICH = (40.0, 60.0)
_SHARES = ("interloper_fraction", "log_neighbours")


def mean_in_mass(best: Maximum, posterior: Posterior) -> Maximum:
    """The interlopers' shares are integrated out under a template. A rigid fit keeps its peak."""
    first, *others = likelihoods = posterior.likelihoods
    tables = (one for one in likelihoods if isinstance(one, SightlineLikelihood))
    if any(one.freedom == Freedom.FREE for one in tables):
        return _along_ridge(best, posterior, torch.ones_like(best.value), _FREE_STEP)
    if others or not isinstance(first, Mixture) or first.given_radius or first.hosts:
        return best
    if not any(effect.leaves_template for effect in posterior.effects):
        return best
    posterior = replace(posterior, likelihoods=(OverShares(**vars(first)),))
    fade = ramp(posterior.n_tracers.to(best.value), *_RICH)
    return _along_ridge(best, posterior, fade, _TEMPLATE_STEP)


def _along_ridge(
    best: Maximum, posterior: Posterior, fade: Tensor, limits: tuple[float, float]
) -> Maximum:
    """The ridge is taken as straight, which can only narrow it, so the variance never falls."""
    variance = best.covariance[:, 0, 0]
    fade = fade * (best.converged & ~best.at_bound[:, 0] & (variance > 0))
    if not (used := fade > 0).any():
        return best
    lower, upper, _ = posterior.box(best.x)
    ridge = (best.covariance[:, 0] / variance[:, None]).nan_to_num()
    moved = ridge * ridge.new_tensor([p.name not in _SHARES for p in posterior.parameters])
    moved = moved.masked_fill(best.at_bound, 0)
    steps = torch.arange(-_STEPS, _STEPS + 1).to(variance)[:, None]
    steps = steps * (0.8 * variance[used].sqrt()).clamp(*limits)
    points = (best.x[used] + steps[..., None] * moved[used]).clamp(lower, upper)
    weight = posterior.select(used).log_prob(points).softmax(0)
    shift, added = torch.zeros_like(fade), torch.zeros_like(fade)
    shift[used] = (weight * steps).sum(0)
    added[used] = ((weight * (steps - shift[used]) ** 2).sum(0) - variance[used]).clamp(min=0)
    shift, added = (fade * x.nan_to_num() for x in (shift, added))
    covariance = best.covariance + added[:, None, None] * ridge[:, None] * ridge[..., None]
    x = (best.x + shift[:, None] * moved).clamp(lower, upper)
    return replace(best, x=x, covariance=covariance)
