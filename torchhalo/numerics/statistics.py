"""Summaries of weighted samples along the last dimension."""

from collections.abc import Sequence

import torch
from torch import Tensor


def weighted_mean_and_std(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    weights = weights / weights.sum(-1, keepdim=True)
    mean = (weights * values).sum(-1)
    return mean, (weights * (values - mean[..., None]) ** 2).sum(-1).sqrt()


def weighted_quantiles(values: Tensor, weights: Tensor, levels: Sequence[float]) -> list[Tensor]:
    """The least value at which the weight reaches each level. Values may be infinite."""
    values, order = values.sort(-1)
    cumulative = weights.gather(-1, order).cumsum(-1)
    wanted = cumulative[..., -1:] * cumulative.new_tensor(levels)
    index = torch.searchsorted(cumulative.contiguous(), wanted).clamp(max=values.shape[-1] - 1)
    return list(values.gather(-1, index).unbind(-1))
