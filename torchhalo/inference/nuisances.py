"""Corrections to a joint maximum, where a nuisance would bias the mass or its error."""

from dataclasses import replace

import torch
from torch import Tensor

from torchhalo.inference.parameters import CENTRE, INTERLOPER_FRACTION, column
from torchhalo.inference.posterior import Posterior
from torchhalo.numerics.newton import Maximum


def integrate_out_centre(posterior: Posterior, best: Maximum) -> Maximum:
    """Move to the peak of the posterior with the centre's velocity integrated out.

    A fitted centre absorbs three velocity components, which biases the joint maximum low. Laplace's
    integral over it adds -ln(det H) / 2, and one Newton step follows that term's slope.
    """
    first = posterior.names.index(CENTRE[0])
    centre = slice(first, first + len(CENTRE))
    lower, upper = (column(posterior.parameters, end, best.x) for end in ("lower", "upper"))
    covariance = best.covariance.nan_to_num()

    def log_volume(x: Tensor) -> Tensor:
        return -0.5 * (-posterior.derivatives(x.clamp(lower, upper))[2][:, centre, centre]).logdet()

    slope = torch.zeros_like(best.x)
    for k in range(2):  # across one error each way, which averages over ripples in the template
        step = torch.zeros_like(best.x)
        step[:, k] = covariance[:, k, k].sqrt().clamp(0.02, 0.2)
        slope[:, k] = (log_volume(best.x + step) - log_volume(best.x - step)) / (2 * step[:, k])
    usable = best.converged & ~best.at_bound[:, :2].any(-1) & slope.isfinite().all(-1)
    shift = (covariance @ slope[..., None])[..., 0].where(usable[:, None], 0)
    x = (best.x + shift).clamp(lower, upper)
    return replace(best, x=x, value=posterior.derivatives(x)[0])


def hold_absent_interlopers(posterior: Posterior, best: Maximum) -> Maximum:
    """Finding no interlopers is no failure, and a fraction below zero must not widen the errors."""
    k = posterior.parameters.index(INTERLOPER_FRACTION)
    absent = best.at_bound[:, k] & (best.x[:, k] < 0.5)
    own = best.covariance[:, k]
    held = best.covariance - (own[:, None] * own[..., None] / own[:, k, None, None]).nan_to_num()
    held[:, k, k] = own[:, k]
    at_bound = best.at_bound.clone()
    at_bound[:, k] &= ~absent
    covariance = held.where(absent[:, None, None], best.covariance)
    return replace(best, covariance=covariance, at_bound=at_bound)
