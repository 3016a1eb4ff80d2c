"""Whether a free DF has left the mass measured at all, and what missing velocities cost it."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.inference.problem import Chunk
from torchhalo.numerics.newton import Maximum
from torchhalo.numerics.segments import segment_sum
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.nodes.face_value import Kind

WIDEST_ERROR = 0.5  # dex: beyond it a mass is not measured, nor is its posterior near a Gaussian
_LEAST_DROP, _SAFE_DROP = 2.0, 6.0  # in ln p, one dex from the peak; 2 is that of the widest error
_FEWEST = 10  # tracers, from which a free DF must also learn its own shape
# About the error in dex that mocks show with v_r alone, and with any other single velocity.
_IF_RADIAL, _IF_OTHER = 0.25, 0.12
_HALVING = 4  # full velocities that halve it


def widen_unmeasured(chunk: Chunk, best: Maximum) -> Maximum:
    """Give a large error to a peak that stands on a plateau, however sharp it is.

    With few tracers or a narrow range of radii, a halo of no mass can explain them about as well.
    """
    if all(selected.population.freedom != Freedom.FREE for selected in chunk.selected):
        return best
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
    if all(selected.population.freedom == Freedom.FREE for selected in chunk.selected):
        few = posterior.n_tracers < _FEWEST
        poor[1], wanted[1] = (
            poor[1].masked_fill(few, 1),
            wanted[1].maximum(few * (1.2 * WIDEST_ERROR) ** 2),
        )
    on_ridge, whole = ((wanted - variance).clamp(min=0) * poor**2).nan_to_num()[..., None, None]
    # A long ridge leaves M200 in doubt, but not the mass among the tracers.
    added = on_ridge * ridge[:, None] * ridge[..., None] + (whole - on_ridge) * alone.diag_embed()
    return replace(best, covariance=best.covariance + added)


def anisotropy_error(tables: Sequence[Tracers], kind: Tensor, freedom: Tensor) -> Tensor:
    """[halos], in dex: what it costs that a free DF must guess the orbits' shapes.

    A few full velocities show them. `kind` is that of every row; `freedom` is [halos, populations].
    """
    loose = (freedom == Freedom.FREE).all(1)
    if not loose.any():
        return tables[0].get("r").new_zeros(len(loose))
    halo = torch.cat([table.halo for table in tables])
    rows = torch.stack([kind == Kind.FULL, kind == Kind.V_R, kind > Kind.V_R])
    full, radial, other = segment_sum(rows.to(tables[0].dtype), halo, len(loose))
    error = (_IF_RADIAL * radial + _IF_OTHER * other) / (radial + other + full).clamp(min=1)
    return error / (1 + full / _HALVING) * loose
