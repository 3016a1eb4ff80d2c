"""Ragged batches: flat rows, each with the index of the segment that it belongs to."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchhalo.numerics.jet import linear


def segment_sum(values: Tensor, index: Tensor, size: int) -> Tensor:
    """Sum [..., rows] into [..., size], for a tensor or a jet."""

    def add(part: Tensor) -> Tensor:
        total = part.new_zeros(*part.shape[:-1], size)
        return total.scatter_add_(-1, index.expand_as(part), part)

    return linear(add, values)


def segment_range(values: Tensor, index: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The least and the greatest value in each segment; NaN in an empty one."""
    empty = values.new_full((size,), torch.nan)
    return (
        empty.scatter_reduce(0, index, values, "amin", include_self=False),
        empty.scatter_reduce(0, index, values, "amax", include_self=False),
    )


def runs(columns: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Number the runs of equal rows: each row's run, and each run's first row. It needs no sort."""
    starts = torch.zeros_like(columns[0], dtype=torch.bool)
    starts[:1] = True
    for column in columns:
        starts[1:] |= column[1:] != column[:-1]
    return starts.cumsum(0) - 1, starts.nonzero().flatten()


def renumber(keep: Tensor) -> Tensor:
    """The new index of each kept element of a mask."""
    return keep.cumsum(0) - 1
