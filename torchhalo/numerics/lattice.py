"""Rank-1 lattices: quasi-random points that integrate smooth functions far better than chance."""

import functools
import math

import numpy as np
import torch
from torch import Tensor


def lattice(size: int, dimensions: int, seed: int, like: Tensor) -> Tensor:
    """Points [size, dimensions] in the unit cube. Each coordinate alone is the midpoint rule."""
    shift = np.random.default_rng(seed).integers(size, size=dimensions)
    steps = (np.arange(size)[:, None] * _generator(size, dimensions) + shift) % size
    return torch.from_numpy((steps + 0.5) / size).to(like)


def normal_lattice(size: int, dimensions: int, seed: int, like: Tensor) -> Tensor:
    """A lattice mapped to the standard normal distribution."""
    return torch.special.ndtri(lattice(size, dimensions, seed, like))


@functools.cache
def _generator(size: int, dimensions: int) -> tuple[int, ...]:
    """Built one component at a time, each minimising the worst-case error P_2."""
    k = np.arange(size)
    kernel = 1 + 0.5 * 2 * math.pi**2 * ((k / size) ** 2 - k / size + 1 / 6)
    candidates = np.array([g for g in range(1, size // 2 + 1) if math.gcd(g, size) == 1] or [1])
    if len(candidates) > 1024:  # keeps the search quick for very large lattices
        candidates = np.random.default_rng(0).choice(candidates, 1024, replace=False)
    chosen, product = [1], kernel
    for _ in range(1, dimensions):
        errors = np.round([kernel[g * k % size] @ product for g in candidates], 8)
        chosen.append(int(candidates[errors.argmin()]))
        product = product * kernel[chosen[-1] * k % size]
    return tuple(chosen)
