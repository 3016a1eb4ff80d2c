"""ln p of the parameters in `params`, with the hidden ones integrated out."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchhalo.df.relaxed.sightlines.likelihood import SightlineLikelihood
from torchhalo.inference.branches import Branch
from torchhalo.inference.maximum import find_maximum
from torchhalo.inference.parameters import shown_names
from torchhalo.inference.peaks import TruePrior, log_offset
from torchhalo.inference.posterior import Posterior
from torchhalo.inference.problem import Chunk
from torchhalo.numerics.lattice import lattice
from torchhalo.numerics.mixtures import Gaussians, log_volume
from torchhalo.numerics.newton import invert

Method = Callable[[Posterior, Tensor], Tensor]

# A hidden parameter is summed over even steps about its best value. For a bell-shaped integrand
# that is accurate far beyond what the number of steps suggests.
_HIDDEN_STEPS, _HIDDEN_REACH = 25, 6.0
_HIDDEN_DRAWS, _WIDER = 128, 1.4


@dataclass(frozen=True)
class Part:
    """Some halos under one DF, with nothing hidden."""

    halos: Tensor | slice
    posterior: Posterior

    def evaluate(self, method: Method, params: Tensor) -> Tensor:
        """From `params` [..., these halos, parameters] to [..., these halos]."""
        return method(self.posterior, params)

    def to(self, device: Any) -> Self:
        return replace(self, **{k: x.to(device) for k, x in vars(self).items() if hasattr(x, "to")})


@dataclass(frozen=True)
class LaplacePart(Part):
    """A branch of the default fit. Hidden parameters follow their ridge, and are Gaussian on it."""

    best: Tensor  # [halos, parameters]
    slope: Tensor  # [halos, hidden, shown]
    covariance: Tensor  # [halos, hidden, hidden], given the others
    log_weight: Tensor  # [halos]
    true_prior: TruePrior

    @classmethod
    def of(cls, branch: Branch) -> "LaplacePart":
        chunk, best = branch.peak.chunk, branch.peak.best
        posterior, x = chunk.posterior, best.x.nan_to_num()
        shown, scale = len(shown_names(posterior.parameters)), posterior.box(x)[2]
        precision = (-posterior.derivatives(x)[2]).nan_to_num() * scale * scale[:, None]
        covariance = precision[:, shown:, shown:]
        covariance = invert(covariance)[0] if covariance.numel() else covariance
        slope = -covariance @ precision[:, shown:, :shown] * scale[shown:, None] / scale[:shown]
        covariance = covariance * scale[shown:] * scale[shown:, None]
        log_weight = branch.log_prior + log_offset(chunk, best) + log_volume(covariance)
        return cls(chunk.halos, posterior, x, slope, covariance, log_weight, TruePrior.of(chunk, x))

    def evaluate(self, method: Method, params: Tensor) -> Tensor:
        shown = params.shape[-1]
        lower, upper, _ = self.posterior.box(params)
        step = params.clamp(lower[:shown], upper[:shown]) - self.best[:, :shown]
        hidden = self.best[:, shown:] + (self.slope * step[..., None, :]).sum(-1)
        x = torch.cat([params, hidden.clamp(lower[shown:], upper[shown:])], -1)
        covariance = self.covariance[(None,) * (hidden.ndim - 1)]
        wide = Gaussians(torch.zeros_like(params[None, ..., 0]), hidden[None], covariance)
        return method(self.posterior, x) + self.true_prior(wide, shown).log_total + self.log_weight


@dataclass(frozen=True)
class SummedPart(Part):
    """One DF whose few hidden parameters are summed over nodes [nodes, halos, hidden]."""

    hidden: Tensor
    log_weight: Tensor  # [halos], or [nodes, halos]

    @classmethod
    @torch.no_grad()
    def of(cls, chunk: Chunk) -> Part:
        posterior = chunk.posterior
        first = len(shown_names(posterior.parameters))
        if first == len(posterior.parameters):
            return Part(chunk.halos, posterior)
        best = find_maximum(chunk)
        if any(isinstance(one, SightlineLikelihood) for one in posterior.likelihoods):
            # Each node would cost a search, so Laplace's method takes their place.
            volume = log_volume(best.covariance[:, first:, first:]).nan_to_num()
            return cls(chunk.halos, posterior, best.x[None, :, first:].nan_to_num(), volume)
        if len(posterior.parameters) > first + 1:
            return cls(chunk.halos, posterior, *_drawn(posterior, best.x, first))
        lower, upper, scale = (end[first:] for end in posterior.box(best.x))
        error = best.covariance.diagonal(dim1=1, dim2=2)[:, first:].sqrt()
        reach = _HIDDEN_REACH * error.where(error.isfinite(), scale)
        low, high = ((best.x[:, first:] + side * reach).clamp(lower, upper) for side in (-1, 1))
        along = (torch.arange(_HIDDEN_STEPS, device=low.device).to(low) + 0.5) / _HIDDEN_STEPS
        log_weight = ((high - low) / _HIDDEN_STEPS).log().sum(-1)
        return cls(chunk.halos, posterior, low + (high - low) * along.view(-1, 1, 1), log_weight)

    def evaluate(self, method: Method, params: Tensor) -> Tensor:
        shape = (*params.shape[:-2], len(self.hidden), -1, -1)
        x = torch.cat([params.unsqueeze(-3).expand(shape), self.hidden.expand(shape)], -1)
        return (method(self.posterior, x) + self.log_weight).logsumexp(-2)


def _drawn(posterior: Posterior, x: Tensor, first: int) -> tuple[Tensor, Tensor]:
    """A grid in several would be too large, so a lattice covers a widened Gaussian."""
    lower, upper, scale = (end[first:] for end in posterior.box(x))
    x = x.nan_to_num()
    variance = invert(-posterior.derivatives(x)[2])[0].diagonal(dim1=1, dim2=2)[:, first:]
    width = _WIDER * variance.sqrt().nan_to_num(torch.inf).minimum(scale)
    # Rounded, so that the nodes stay put as the data move, as autograd takes them to.
    width = (4 * width.log2()).round().div(4).exp2()
    centre = ((8 * x[:, first:] / width).round() * width / 8).clamp(lower, upper)
    start, stop = (torch.special.ndtr((end - centre) / width) for end in (lower, upper))
    quantile = lattice(_HIDDEN_DRAWS, len(scale), 0, x)[:, None]
    normal = torch.special.ndtri(start + (stop - start) * quantile)
    volume = (math.sqrt(2 * math.pi) * width * (stop - start)).log() + 0.5 * normal**2
    return centre + width * normal, volume.sum(-1) - math.log(_HIDDEN_DRAWS)
