"""Gaussians in a few dimensions and their mixtures, one for each of many problems."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

_BISECTIONS = 30


def log_volume(covariance: Tensor) -> Tensor:
    """ln of the integral of a Gaussian of unit height."""
    return (torch.linalg.slogdet(covariance)[1] + covariance.shape[-1] * math.log(2 * math.pi)) / 2


def inverse_and_log_det(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Of many small positive definite matrices, several times as fast as `torch.linalg`.

    Each variable is swept in turn (Goodnight 1979), which leaves minus the inverse.
    """
    size, entries = matrix.shape[-1], matrix.flatten(-2).movedim(-1, 0).contiguous().unbind()
    pairs = list(itertools.combinations_with_replacement(range(size), 2))
    upper, determinant = {(i, j): entries[size * i + j] for i, j in pairs}, entries[0].new_ones(())
    for k in range(size):
        column = [upper[min(i, k), max(i, k)] for i in range(size)]
        determinant, inverse = determinant * column[k], column[k].reciprocal()
        scaled = [-inverse if i == k else x * inverse for i, x in enumerate(column)]
        for i, j in pairs:
            swept = scaled[i + j - k] if k in (i, j) else None
            upper[i, j] = (
                upper[i, j].addcmul(column[i], scaled[j], value=-1.0) if swept is None else swept
            )
    whole = [upper[min(i, j), max(i, j)] for i in range(size) for j in range(size)]
    return -torch.stack(whole, -1).view(matrix.shape), determinant.log()


def given_one(covariance: Tensor, k: int) -> Tensor:
    """The covariance if one variable were known."""
    column = covariance[:, k].nan_to_num()
    variance = column[:, k, None, None].clamp(min=1e-20)
    return covariance - column[:, None] * column[..., None] / variance


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[..., None, :]).sum(-1)


def mixture_quantiles(
    problem: Tensor, share: Tensor, mean: Tensor, spread: Tensor, size: int, levels: Sequence[float]
) -> Tensor:
    """[levels, problems, n], from normal components [rows, n] that each belong to one problem.

    A problem with no components gives NaN. One whose spread is NaN keeps its median.
    """
    level = mean.new_tensor(levels)[:, None, None]
    spread = spread.where(level != 0.5, spread.nan_to_num()).clamp(min=1e-12)
    each = mean + spread * torch.special.ndtri(level)
    index, empty = (
        problem[:, None].expand_as(each),
        each.new_zeros(len(levels), size, each.shape[2]),
    )
    low, high = (
        (empty + torch.nan).scatter_reduce(1, index, each, end, include_self=False)
        for end in ("amin", "amax")
    )
    for _ in range(_BISECTIONS if len(problem) > len(problem.unique()) else 0):
        middle = (low + high) / 2
        held = share[:, None] * torch.special.ndtr((middle[:, problem] - mean) / spread)
        below = empty.index_add(1, problem, held) < level
        low, high = middle.where(below, low), high.where(below, middle)
    return (low + high) / 2
