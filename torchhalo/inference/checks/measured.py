"""Whether a free DF has left the mass measured at all."""

from dataclasses import replace

import torch

from torchhalo.inference.problem import Chunk
from torchhalo.numerics.newton import Maximum

WIDEST_ERROR = 0.5  # dex: beyond it a mass is not measured, nor is its posterior near a Gaussian
_LEAST_DROP, _SAFE_DROP = 2.0, 6.0  # in ln p, one dex from the peak; 2 is that of the widest error
_FEWEST = 10  # tracers, from which a free DF must also learn its own shape


def widen_unmeasured(chunk: Chunk, best: Maximum) -> Maximum:
    """Give a large error to a peak that stands on a plateau, however sharp it is.

    With few tracers or a narrow range of radii, a halo of no mass can explain them about as well.
    """
    posterior, variance = chunk.posterior, best.covariance[:, 0, 0]
    lower, upper, _ = posterior.box(best.x)
    alone = (torch.arange(len(lower), device=lower.device) == 0).to(lower).expand_as(best.x)
    ridge = (best.covariance[:, 0] / variance[:, None]).nan_to_num().where(alone == 0, alone)
    probes = (best.x + torch.stack([ridge, -ridge, -2 * alone])).clamp(lower, upper)
    drops = best.value - posterior.log_prob(probes)
    drop = torch.stack([drops[:2].amin(0), drops.amin(0)])  # along the ridge, and either way
    # A peak that falls more slowly than this is as wide as a Gaussian with the same drop.
    poor = ((_SAFE_DROP - drop) / (_SAFE_DROP - _LEAST_DROP)).clamp(0, 1)
    wanted = 0.5 / drop.clamp(min=0.125)
    if not chunk.stretched:
        few = posterior.n_tracers < _FEWEST
        poor[1], wanted[1] = (
            poor[1].masked_fill(few, 1),
            wanted[1].maximum(few * (1.2 * WIDEST_ERROR) ** 2),
        )
    on_ridge, whole = ((wanted - variance).clamp(min=0) * poor**2).nan_to_num()[..., None, None]
    # A long ridge leaves M200 in doubt, but not the mass among the tracers.
    added = on_ridge * ridge[:, None] * ridge[..., None] + (whole - on_ridge) * alone.diag_embed()
    return replace(best, covariance=best.covariance + added)
