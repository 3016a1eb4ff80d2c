"""The one step of a default fit that touches the rows: it finds the numbers that describe them.

Newton's method finds each population's five numbers and any effect's parameters, under a wide
prior on the former that is then divided out. The halo and its prior play no part.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchhalo.df.stretch import SEARCH
from torchhalo.df.stretched import StretchedDF
from torchhalo.inference.posterior import Posterior
from torchhalo.inference.problem import Chunk
from torchhalo.numerics import jet
from torchhalo.numerics.mixtures import log_volume, times
from torchhalo.numerics.newton import Derivatives, Maximum, maximize
from torchhalo.numerics.parameter import Parameter
from torchhalo.observe.effect import Values
from torchhalo.observe.likelihood import Evaluator, Likelihood
from torchhalo.templates.departures import NAMES

# Where the rows say nothing of a combination of the numbers, or the likelihood is convex in it,
# it gets this share of the search prior's precision.
_LEAST_INFORMATION = 0.02


@dataclass(frozen=True)
class Climb:
    """A likelihood as a Gaussian of this integral, in float64. It includes the effects' priors.

    The five numbers are the tracers' own, and a `bounded` parameter is given by its logit.
    """

    parameters: tuple[Parameter, ...]  # the five of each stretched population come first
    mean: Tensor  # [halos, parameters]
    covariance: Tensor
    log_integral: Tensor  # [halos]
    converged: Tensor
    origin: Tensor  # [halos, parameters]: what the likelihoods count the five numbers from
    likelihoods: tuple[Likelihood, ...]  # as they were climbed

    @classmethod
    def of(cls, chunk: Chunk, compiled: Evaluator | None = None) -> "Climb":
        objective, start = _Objective.of(chunk)
        lower, upper, scale = objective.box(start)
        with torch.no_grad():
            quick = replace(objective, compiled=compiled)
            box: dict[str, Any] = {"lower": lower, "upper": upper, "scale": scale}
            pairs = zip(chunk.stretched, objective.likelihoods, strict=True)
            rough = tuple(df.rough(one) or one for (_, df), one in pairs)
            if any(map(operator.is_not, rough, objective.likelihoods)):
                near = maximize(replace(objective, likelihoods=rough), start, **box, tolerance=0.1)
                start = near.x.where(near.converged[:, None], start)
            near = maximize(quick, start.detach(), **box, tolerance=1e-3)
            # The curvature is a result too, so it is taken once more at the very peak.
            best = maximize(quick, near.x, **box, max_steps=1)
        best = Maximum(*(x.detach() for x in vars(best).values()))
        sound = best.covariance.isfinite().all((1, 2)) & best.value.isfinite()
        covariance = best.covariance.where(sound[:, None, None], scale.square().diag())
        best = replace(best, covariance=covariance, converged=best.converged & sound)
        if objective.is_traced:
            best = _following_data(objective, best)

        stretched = [(df, chunk.posterior.likelihoods[k]) for k, df in chunk.stretched]
        origin = torch.cat([df.origin(likelihood) for df, likelihood in stretched], 1).double()
        size = origin.shape[1]
        mean, covariance, log_integral = _without_search_prior(best, size)
        mean = mean + _unbiasing(objective, best, stretched)
        for _, likelihood in stretched:
            log_integral = log_integral + likelihood.fixed.get("centre_log_weight", 0.0)
        origin = torch.nn.functional.pad(origin, (0, mean.shape[1] - size))
        found = (mean + origin, covariance, log_integral, best.converged, origin)
        return cls(objective.own, *found, objective.likelihoods)


def bounded(parameter: Parameter) -> bool:
    """Whether a parameter is in `params` and has two ends, near which no Gaussian would do."""
    return not parameter.hidden and parameter.upper - parameter.lower < torch.inf


def from_logit(parameter: Parameter, logit: Tensor) -> tuple[Tensor, Tensor]:
    """A bounded parameter, and ln of its slope by its logit. It takes jets."""
    span, softplus = parameter.upper - parameter.lower, logit.exp().log1p()
    log_slope = logit - softplus * 2.0 + math.log(span)
    return (logit - softplus).exp() * span + parameter.lower, log_slope


def to_logit(parameter: Parameter, value: Tensor) -> Tensor:
    return ((value - parameter.lower) / (parameter.upper - parameter.lower)).logit(1e-9)


@dataclass(frozen=True, kw_only=True, repr=False)
class _Objective(Posterior):
    """`parameters` are those of `own` in the coordinates of the climb."""

    own: tuple[Parameter, ...]

    @classmethod
    def of(cls, chunk: Chunk) -> tuple["_Objective", Tensor]:
        """It, and its starting point."""
        whole, guess = chunk.posterior, chunk.guess
        acting = [
            effect for k, _ in chunk.stretched for effect in chunk.selected[k].options.effects
        ]
        effects = sorted((e for e in whole.effects if e in acting), key=lambda e: not e.stretches)
        own = tuple(parameter for effect in effects for parameter in effect.parameters)
        start = [
            to_logit(one, guess[one.name]).clamp(-4, 4) if bounded(one) else guess[one.name]
            for one in own
        ]
        objective = cls(
            parameters=tuple(
                replace(one, lower=-25.0, upper=25.0, scale=1.5) if bounded(one) else one
                for one in own
            ),
            own=own,
            likelihoods=tuple(df.frozen(whole.likelihoods[k], guess) for k, df in chunk.stretched),
            priors=(),
            effects=tuple(effects),
            mass_model=whole.mass_model,
            n_tracers=whole.n_tracers,
            constants={k: x for k, x in guess.items() if all(k != one.name for one in own)},
        )
        return objective, torch.stack(start, 1)

    @property
    def is_traced(self) -> bool:
        """Whether a gradient is wanted in something that the rows' likelihood depends on."""
        terms = (term for one in self.likelihoods for term in (*one.terms, one.normalizer))
        tensors = [x for term in terms for x in term.data.values()]
        tensors += [x for effect in self.effects for x in vars(effect).values()]
        return any(map(is_traced, tensors))

    def derivatives(self, x: Tensor) -> Derivatives:
        values, log_prior = self.with_prior(x)
        total = jet.as_jet(self._log_likelihood(values) + log_prior)
        return total.value, total.gradient(x.shape[-1]), total.hessian(x.shape[-1])

    def with_prior(self, x: Tensor) -> tuple[Values, Tensor]:
        """The parameters as jets, and ln of their prior density in the coordinates of the climb."""
        values, log_prior = dict(self.variables(x)), torch.zeros_like(x[:, 0])
        for parameter in filter(bounded, self.own):
            values[parameter.name], log_slope = from_logit(parameter, values[parameter.name])
            log_prior = log_prior + log_slope
        for effect in self.effects:
            log_prior = log_prior + effect.log_prior(values)
        return values, log_prior


def is_traced(x: object) -> bool:
    if isinstance(x, torch.nn.Module):
        return any(map(is_traced, x.parameters()))
    if not isinstance(x, Tensor):
        return False
    return (x.requires_grad and torch.is_grad_enabled()) or unpack_dual(x).tangent is not None


def _following_data(objective: _Objective, best: Maximum) -> Maximum:
    """The same maximum as a function of the data, by the implicit function theorem."""

    def change(x: Tensor) -> Tensor:
        return (x - x.detach()).nan_to_num()

    covariance = best.covariance
    x = best.x + times(covariance, change(objective.derivatives(best.x)[1]))
    value, _, hessian = objective.derivatives(x)
    covariance = covariance + covariance @ change(hessian) @ covariance
    return replace(best, x=x, value=best.value + change(value), covariance=covariance)


def _unbiasing(
    objective: _Objective, best: Maximum, stretched: Sequence[tuple[StretchedDF, Likelihood]]
) -> Tensor:
    """[halos, parameters]: a step in each `speed_shift`, and zeros.

    Every velocity or dispersion that was fitted takes a degree of freedom from the rows, and so
    leaves the peak at too low a speed. One that its prior holds takes only a part of one.
    The step is that at fixed other parameters, so it is small even where they are degenerate.
    """
    size, variance = len(NAMES), best.covariance.diagonal(dim1=1, dim2=2)
    held = (
        variance[:, : size * len(stretched)].unflatten(1, (-1, size))
        / variance.new_tensor(SEARCH) ** 2
    )
    lost = (1 - held[..., :3]).clamp(0, 1).sum(-1)
    lost = lost + torch.stack(
        [x.fixed.get("centre_freedom", 0 * lost[:, 0]) for _, x in stretched], 1
    )
    if moving := [k for k, own in enumerate(objective.own) if own.unit == "km/s"]:
        prior = jet.as_jet(objective.with_prior(best.x)[1])
        for k in moving:
            shared = (1 + prior.part(k, k) * variance[:, k]).clamp(0, 1)
            lost = lost + shared[:, None] / len(stretched)
    speeds = slice(0, size * len(stretched), size)
    precision = torch.linalg.inv_ex(best.covariance).inverse.diagonal(dim1=1, dim2=2)
    step = torch.zeros_like(variance)
    step[:, speeds] = lost / precision[:, speeds]
    return step.double()


def _without_search_prior(best: Maximum, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, the covariance and ln of the integral. The first `size` parameters had it."""
    x, covariance = best.x.double().nan_to_num(), best.covariance.double()
    search = x.new_tensor(SEARCH).repeat(size // len(SEARCH))
    numbers, own = x[:, :size], covariance[:, :size, :size]
    precision = torch.linalg.inv_ex(own).inverse
    information = _floored(precision * search * search[:, None] - torch.ones_like(search).diag())
    noise = torch.linalg.inv_ex(information).inverse * search * search[:, None]

    slope = numbers / search**2
    step = times(noise, slope)
    regression = covariance[..., :size] @ precision  # of every parameter, on the numbers
    log_height = best.value.double().nan_to_num() + (numbers / search).square().sum(1) / 2
    log_height = log_height + log_volume(covariance) - log_volume(own) + (slope * step).sum(1) / 2
    covariance = covariance + regression @ (noise - own) @ regression.mT
    return x + times(regression, step), covariance, log_height + log_volume(noise)


def _floored(information: Tensor) -> Tensor:
    """With no eigenvalue below the least. Most halos need nothing, and are spared the work."""
    eye = torch.ones_like(information[0, 0]).diag()
    rows = torch.linalg.cholesky_ex(information.detach() - _LEAST_INFORMATION * eye).info.nonzero()
    if not len(rows := rows.flatten()):
        return information
    # Equal eigenvalues, as of numbers that no row measures, would have no gradient.
    apart = 1e-7 * eye.cumsum(1).sum(1).diag()
    values, vectors = torch.linalg.eigh(information[rows] + apart)
    mended = (vectors * values.clamp(min=_LEAST_INFORMATION)[:, None]) @ vectors.mT
    return information.index_copy(0, rows, mended)
