"""The moments of many densities in a few dimensions, each on a grid that adapts to it."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

#: `log_total`, `mean`, `covariance` and any others, each [problems, ...].
Moments = dict[str, Tensor]
#: From some problems, their nodes [nodes, problems, dimensions] and ln of each node's volume.
Integrand = Callable[[Tensor, Tensor, Tensor], Moments]

# The even steps along the first dimension and along each other one, and how many standard
# deviations they reach. They integrate a bell shape far better than their number suggests.
_COARSE, _FINE = ((11, 4.2), (4, 3.0)), ((41, 5.0), (17, 4.5))
_COARSE_ROUNDS, _ROUNDS = 2, 12
_MOST_ACROSS = 300  # fine nodes in all the other dimensions together
# A grid suits a density whose mean is this near its centre, and whose widths are in these ratios.
_SHIFT, _RATIOS = 0.6, (0.75, 1.2)
_NODES_AT_ONCE = 50_000


def adaptive_moments(
    integrand: Integrand, mean: Tensor, covariance: Tensor, lower: Tensor, upper: Tensor
) -> Moments:
    """Start from a guess, and lay each grid anew until it suits the moments that it gives.

    `settled` is 0 where that never happened, and otherwise 1.
    The nodes carry gradients, so that a moment has the slope of the very sum that gave it.
    """
    waiting, found = torch.arange(len(mean), device=mean.device), Moments()
    for attempt in range(_ROUNDS):
        coarse = attempt < _COARSE_ROUNDS
        rule = _rule(_COARSE if coarse else _FINE, len(lower))
        factor = _factor(covariance)
        at_once = max(1, _NODES_AT_ONCE // functools.reduce(int.__mul__, (n for n, _ in rule)))
        parts = [
            integrand(rows, *_nodes(centre, own, rule, lower, upper))
            for rows, centre, own in zip(
                *(x.split(at_once) for x in (waiting, mean, factor)), strict=True
            )
        ]
        new = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
        found = {k: found[k].index_copy(0, waiting, x) if found else x for k, x in new.items()}

        shift, measured = new["mean"] - mean, new["covariance"]
        again = ~_suits(factor, shift, measured)
        if coarse:  # where the box ends a density, it is not bell-shaped
            reach = rule[-1][1] * covariance.diagonal(dim1=1, dim2=2).sqrt()
            again |= ((mean - reach < lower) | (mean + reach > upper)).any(1)
        if not again.any():
            break
        # A density may be narrower than a cell, or lie beyond the grid that it has run off.
        cell = factor * factor.new_tensor([reach / size for size, reach in rule])
        moved = measured + cell @ cell.mT / 4 + shift[:, None] * shift[..., None] / 16
        lost = ~moved.isfinite().all((1, 2))
        covariance = moved.where(~lost[:, None, None], 9 * covariance)[again]
        mean, waiting = (mean + shift.where(~lost[:, None], 0))[again], waiting[again]
    else:
        return found | {"settled": torch.ones_like(found["log_total"]).index_fill(0, waiting, 0.0)}
    return found | {"settled": torch.ones_like(found["log_total"])}


def _rule(rule: tuple[tuple[int, float], ...], dimensions: int) -> list[tuple[int, float]]:
    first, (size, reach) = rule
    size = max(4, min(size, round(_MOST_ACROSS ** (1 / (dimensions - 1)))))
    return [first, *[(size, min(reach, 0.75 * size))] * (dimensions - 1)]


def _factor(covariance: Tensor) -> Tensor:
    """An upper triangular root, so that the first dimension is conditioned on all the others."""
    return torch.linalg.cholesky_ex(covariance.flip(1, 2)).L.flip(1, 2)


def _nodes(
    mean: Tensor, factor: Tensor, rule: list[tuple[int, float]], lower: Tensor, upper: Tensor
) -> tuple[Tensor, Tensor]:
    """Midpoints, from the last dimension to the first, each cut to the box."""
    centres, points, log_volume = list(mean.T), list[Tensor](), mean.new_zeros(())
    for k, (size, reach) in reversed(list(enumerate(rule))):
        width, middle = factor[:, k, k], centres[k].clamp(lower[k], upper[k])
        low, high = (
            (middle - reach * width).maximum(lower[k]),
            (middle + reach * width).minimum(upper[k]),
        )
        along = (torch.arange(size, device=mean.device).to(mean) + 0.5) / size
        along = along.view(-1, *[1] * (len(rule) - k))
        points.insert(0, low + (high - low) * along)
        log_volume = log_volume + ((high - low) / size).log()
        standard = (points[0] - centres[k]) / width
        centres = [centres[j] + factor[:, j, k] * standard for j in range(k)]
    *points, log_volume = (x.flatten(0, -2) for x in torch.broadcast_tensors(*points, log_volume))
    return torch.stack(points).movedim(0, -1), log_volume


def _suits(factor: Tensor, shift: Tensor, covariance: Tensor) -> Tensor:
    standard = torch.linalg.solve_triangular(factor, shift[..., None], upper=True)[..., 0]
    ratio = _factor(covariance).diagonal(dim1=1, dim2=2) / factor.diagonal(dim1=1, dim2=2)
    return ((standard.abs() < _SHIFT) & (ratio > _RATIOS[0]) & (ratio < _RATIOS[1])).all(1)
