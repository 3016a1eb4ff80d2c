"""ln p of the parameters in `params`, with the hidden ones summed over nodes along their ridge."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchhalo.df.relaxed.likelihood import RelaxedLikelihood
from torchhalo.inference.climb import Climb
from torchhalo.inference.maximum import find_maximum
from torchhalo.inference.parameters import shown_names
from torchhalo.inference.posterior import Posterior
from torchhalo.inference.problem import Chunk
from torchhalo.inference.solution import closed_posterior
from torchhalo.numerics.lattice import lattice
from torchhalo.numerics.mixtures import log_volume, times
from torchhalo.numerics.newton import Derivatives, invert

_DRAWS, _WIDER = 128, 1.6  # of a lattice, which covers a Gaussian so many times as wide


@dataclass(frozen=True, kw_only=True, repr=False)
class Marginal(Posterior):
    """A posterior whose `parameters` are the first of the `whole`'s."""

    whole: Posterior
    nodes: Tensor  # [nodes, halos, parameters]: the hidden ones' values, after a point of the rest
    slope: Tensor  # [halos, hidden, shown]: how the nodes follow the others from that point
    log_weight: Tensor  # [nodes, halos]

    def log_prob(self, x: Tensor) -> Tensor:
        return self._summed(self.whole.log_prob, x)

    def log_likelihood(self, x: Tensor) -> Tensor:
        return self._summed(self.whole.log_likelihood, x)

    def derivatives(self, x: Tensor) -> Derivatives:
        eye = torch.ones_like(x[0]).diag().expand(len(x), -1, -1)
        along = torch.cat([eye, self.slope], 1)
        each = zip(*map(self.whole.derivatives, self._points(x)), strict=True)
        value, gradient, hessian = map(torch.stack, each)
        gradient, hessian = times(along.mT, gradient), along.mT @ hessian @ along
        share = (value + self.log_weight).softmax(0)[..., None]
        mean = (share * gradient).sum(0)
        spread = (gradient - mean)[..., None] * (gradient - mean)[..., None, :]
        curvature = (share[..., None] * (hessian + spread)).sum(0)
        return (value + self.log_weight).logsumexp(0), mean, curvature

    def to(self, device: Any) -> "Marginal":
        nodes, slope, log_weight = (x.to(device) for x in (self.nodes, self.slope, self.log_weight))
        moved = replace(super().to(device), whole=self.whole.to(device))
        return replace(moved, nodes=nodes, slope=slope, log_weight=log_weight)

    def _points(self, x: Tensor) -> Tensor:
        """[..., nodes, halos, parameters]."""
        shown, (lower, upper, _) = x.shape[-1], self.whole.box(x)
        x = x.unsqueeze(-3)
        step = x.clamp(lower[:shown], upper[:shown]) - self.nodes[..., :shown]
        hidden = (self.nodes[..., shown:] + times(self.slope, step)).clamp(
            lower[shown:], upper[shown:]
        )
        return torch.cat([x.expand(*hidden.shape[:-1], -1), hidden], -1)

    def _summed(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        return (function(self._points(x)) + self.log_weight).logsumexp(-2)


def marginal_of(chunk: Chunk, climb: Climb | None = None) -> Posterior:
    """The chunk's posterior in `params` alone. Stretched populations need their climb."""
    if climb is not None:
        chunk = chunk.with_posterior(closed_posterior(chunk, climb))
    whole, shown = chunk.posterior, len(shown_names(chunk.posterior.parameters))
    if shown == len(whole.parameters):
        return whole
    with torch.no_grad():
        x = find_maximum(chunk).x.detach().nan_to_num()
        # Where each node would cost a search, Laplace's method takes their place.
        place = _ridge if is_dear(whole) else _lattice
        hessian = whole.derivatives(x)[2].detach()
        hidden, slope, log_weight = place(whole, x, hessian, shown)
    nodes = torch.cat([x[:, :shown].expand(len(hidden), -1, -1), hidden], -1)
    own: dict[str, Any] = vars(whole) | {"parameters": whole.parameters[:shown]}
    return Marginal(**own, whole=whole, nodes=nodes, slope=slope, log_weight=log_weight)


def is_dear(posterior: Posterior) -> bool:
    """Whether each of its values takes a search for a DF's coefficients."""
    return any(isinstance(likelihood, RelaxedLikelihood) for likelihood in posterior.likelihoods)


def _ridge(whole: Posterior, x: Tensor, hessian: Tensor, shown: int) -> tuple[Tensor, ...]:
    scale = whole.box(x)[2][shown:]
    scales = scale * scale[:, None]
    covariance = invert(-hessian[:, shown:, shown:].nan_to_num() * scales)[0] * scales
    slope = covariance @ hessian[:, shown:, :shown].nan_to_num()
    return x[None, :, shown:], slope, log_volume(covariance).nan_to_num()[None]


def _lattice(whole: Posterior, x: Tensor, hessian: Tensor, shown: int) -> tuple[Tensor, ...]:
    lower, upper, scale = (end[shown:] for end in whole.box(x))
    variance = invert(-hessian)[0].diagonal(dim1=1, dim2=2)[:, shown:]
    width = _WIDER * variance.sqrt().nan_to_num(torch.inf).minimum(scale)
    # Rounded, so that the nodes stay put as the data move, as autograd takes them to.
    width = (4 * width.log2()).round().div(4).exp2()
    centre = ((8 * x[:, shown:] / width).round() * width / 8).clamp(lower, upper)
    start, stop = (torch.special.ndtr((end - centre) / width) for end in (lower, upper))
    quantile = lattice(_DRAWS, len(scale), 0, x)[:, None]
    normal = torch.special.ndtri(start + (stop - start) * quantile)
    volume = (math.sqrt(2 * math.pi) * width * (stop - start)).log() + 0.5 * normal**2
    still = x.new_zeros(len(x), len(scale), shown)
    return centre + width * normal, still, volume.sum(-1) - math.log(_DRAWS)
