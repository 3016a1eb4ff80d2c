"""Gaussians in one dimension, for tensors and jets."""

import math

from torch import Tensor

from torchhalo.numerics.jet import chain, is_jet, value_of

_LOG_2PI = math.log(2 * math.pi)


def log_normal(x: Tensor, variance: Tensor) -> Tensor:
    """ln of the density of a Gaussian about zero."""
    return -0.5 * (x**2 / variance + variance.log() + _LOG_2PI)


def share_within(limit: Tensor, variance: Tensor, *means: Tensor | float) -> Tensor:
    """The probability of |x| < limit, averaged over Gaussians with these means. It is never 0."""
    inverse = (2 * variance) ** -0.5
    edges = [_erf(inverse * edge) for mean in means for edge in (mean + limit, -mean + limit)]
    return sum(edges[1:], edges[0]) * (1 / len(edges)) + 1e-12


def _erf(x: Tensor) -> Tensor:
    value = value_of(x)
    if not is_jet(x):
        return value.erf()
    slope = (-value.square().clamp(max=60)).exp() * (2 / math.sqrt(math.pi))
    return chain(value.erf(), [x], [slope], {(0, 0): -2 * value * slope})
