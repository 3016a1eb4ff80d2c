"""A chunk's posterior in all its parameters: its mean unless it is rigid, and its covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchhalo.df.free import MassOffset
from torchhalo.df.kinds import satellites_in
from torchhalo.inference.climb import Climb, bounded, from_logit
from torchhalo.inference.closed_form import ClosedForm
from torchhalo.inference.maximum import peak_of
from torchhalo.inference.moments import gaussian_moments, posterior_moments
from torchhalo.inference.posterior import Posterior
from torchhalo.inference.problem import Chunk
from torchhalo.numerics.cubature import Moments
from torchhalo.numerics.mixtures import given_one, times
from torchhalo.numerics.newton import Maximum
from torchhalo.numerics.parameter import Parameter
from torchhalo.observe.likelihood import Evaluator, Likelihood
from torchhalo.templates.departures import NAMES

_AT_BOUND = 1.25  # errors; a posterior that falls away from a bound has its mean one error from it
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


@dataclass(frozen=True)
class Solution:
    """Parameters are in the order of the chunk's posterior, and in the terms of its likelihoods."""

    chunk: Chunk
    best: Maximum  # its covariance leaves out what no data can show
    total: Tensor | None = None  # the covariance with that; a rigid model does not hold it
    described: "tuple[Described, ...]" = ()  # of each stretched population
    steady: Tensor | None = None  # [halos, 2]: lg M and its error, were all mere steady states
    climb: Climb | None = None

    def likelihood(self, population: int) -> Likelihood:
        """That of its rows. A climbed one is a quicker equal of the chunk's own."""
        climbed = [k for k, _ in self.chunk.stretched]
        if self.climb is None or population not in climbed:
            return self.chunk.posterior.likelihoods[population]
        return self.climb.likelihoods[climbed.index(population)]


@dataclass(frozen=True)
class Described:
    """One population's tracers, beside the template's satellites in the fitted halo."""

    kinds: Tensor  # [halos, kinds]: the probability of each
    departures: Tensor  # [halos, 5]: the posterior mean
    deviations: Tensor  # [halos, 5]: what the rows alone show, over the scatter to expect


def solve(chunk: Chunk, compiled: Evaluator | None = None, start: Tensor | None = None) -> Solution:
    if chunk.stretched:
        return _from_climb(chunk, Climb.of(chunk, compiled))
    best = peak_of(chunk, compiled, start)
    if MassOffset() not in chunk.posterior.effects:
        return Solution(chunk, best)
    offset = chunk.posterior.parameters.index(MassOffset().parameters[0])
    return Solution(
        chunk, replace(best, covariance=given_one(best.covariance, offset)), best.covariance
    )


def closed_posterior(
    chunk: Chunk, climb: Climb, given: Sequence[Parameter] | None = None
) -> Posterior:
    """The chunk's posterior with one closed form in place of all its stretched populations.

    The parameters that only those have are summed over, but for the `given`: by default, `params`.
    """
    whole, stretched = chunk.posterior, dict(chunk.stretched)
    others = [one for k, one in enumerate(whole.likelihoods) if k not in stretched]
    given = [own for own in climb.parameters if not own.hidden] if given is None else given
    needed = {*given, *(own for one in others for e in one.effects for own in e.parameters)}
    summed = set(climb.parameters) - needed
    closed = ClosedForm.of(chunk, climb, given)
    held = {own.name: closed.at_climb[own.name] for own in summed if closed.at_climb}
    return replace(
        whole,
        parameters=tuple(own for own in whole.parameters if own not in summed),
        likelihoods=(closed, *others),  # type: ignore[arg-type]
        effects=tuple(e for e in whole.effects if not e.parameters or set(e.parameters) - summed),
        constants={**whole.constants, **{k: x.to(chunk.start) for k, x in held.items()}},
    )


def _from_climb(chunk: Chunk, climb: Climb) -> Solution:
    whole, posterior = chunk.posterior, closed_posterior(chunk, climb)
    closed: ClosedForm = posterior.likelihoods[0]  # type: ignore[assignment]
    closed = ClosedForm.of(chunk, climb) if closed.given else closed
    size, steady = 2 + len(whole.mass_model.parameters), None
    converged = climb.converged & (whole.n_tracers > 0)
    if len(posterior.likelihoods) == 1:
        outer = whole.parameters[:size]
        guess = torch.stack([chunk.guess[own.name] for own in outer], 1).double()
        moments, alone = posterior_moments(closed, whole.priors, guess)
        mean, covariance = moments["mean"], moments["covariance"]
        converged = converged & (moments["settled"] > 0.5) & moments["log_total"].isfinite()
        steady = torch.stack([alone["mean"][:, 0], alone["covariance"][:, 0, 0].sqrt()], 1)
    else:  # beside a free DF, whose likelihood is too dear for a grid
        outer = posterior.parameters
        peak = peak_of(chunk.with_posterior(posterior))
        mean, covariance = peak.x.double(), peak.covariance.double().nan_to_num()
        moments = gaussian_moments(
            closed, mean[:, :size].nan_to_num(12.0), covariance[:, :size, :size]
        )
        converged = converged & peak.converged

    mean, total = _with_climbed(mean, covariance, climb, closed, moments)
    mean, total = _from_logits(mean, total, climb.parameters, len(outer))
    names = [*outer, *climb.parameters]
    offsets = list(range(len(names), mean.shape[1]))
    offsets += [k for k, own in enumerate(outer) if own in MassOffset().parameters]
    statistical = total.detach()
    for k in offsets:
        statistical = given_one(statistical, k)

    described = tuple(_described(chunk, climb, closed, moments, mean, len(outer)))
    mean = mean - torch.nn.functional.pad(climb.origin, (len(outer), len(closed.populations)))
    order = list(map(names.index, whole.parameters))
    lower, upper, _ = whole.box(mean)
    empty = (whole.n_tracers == 0)[:, None]
    x = mean[:, order].clamp(lower, upper).masked_fill(empty, torch.nan).to(chunk.start)
    statistical, total = (c.detach()[:, order][:, :, order].to(x) for c in (statistical, total))
    at_bound = torch.zeros_like(x, dtype=torch.bool)
    room = (x - lower).minimum(upper - x)[:, :2]
    at_bound[:, :2] = room < _AT_BOUND * total.diagonal(dim1=1, dim2=2)[:, :2].sqrt()
    with torch.no_grad():
        value = posterior.log_prob(x[:, list(map(whole.parameters.index, posterior.parameters))])
    best = Maximum(x, value, statistical, converged & x.isfinite().all(1), at_bound)
    return Solution(chunk, best, total, described, steady, climb)


def _with_climbed(
    mean: Tensor, covariance: Tensor, climb: Climb, closed: ClosedForm, moments: Moments
) -> tuple[Tensor, Tensor]:
    """These moments, then those of the climb's parameters and of the unseen offsets."""
    size, count = len(NAMES), len(closed.populations)
    own_mean = torch.nn.functional.pad(climb.mean, (0, count))
    scatter = torch.nn.functional.pad(climb.covariance, (0, count, 0, count))
    errors = scatter[..., : size * count].clone()  # how each one's error goes with those of u
    for n, variance in enumerate(closed.unseen.T):
        scatter[:, n - count, n - count], errors[:, n - count, size * n] = variance, -variance

    # Given the halo, populations are independent, and each one's score has a slope and a spread.
    inverse, slope = torch.linalg.inv_ex(moments["covariance"]).inverse, 0.0
    for n, error in enumerate(errors.split(size, -1)):
        score, with_halo = moments["score"][:, n], moments["with_halo"][:, n]
        explained = score[:, None] * score[..., None] + with_halo @ inverse @ with_halo.mT
        own_mean = own_mean - times(error, score)
        slope = slope - error @ with_halo @ inverse
        scatter = scatter - error @ (moments["curvature"][:, n] + explained) @ error.mT

    assert isinstance(slope, Tensor)
    cross = slope @ covariance[:, : slope.shape[-1]]
    scatter = scatter + cross[..., : slope.shape[-1]] @ slope.mT
    rows = torch.cat([covariance, cross.mT], -1), torch.cat([cross, scatter], -1)
    return torch.cat([mean, own_mean], 1), torch.cat(rows, 1)


def _from_logits(
    mean: Tensor, covariance: Tensor, parameters: Sequence[Parameter], first: int
) -> tuple[Tensor, Tensor]:
    """With the moments of bounded parameters themselves, and the same correlations."""
    means, factor = list(mean.T), torch.ones_like(mean)
    nodes, weights = mean.new_tensor(_NODES), mean.new_tensor(_WEIGHTS / _WEIGHTS.sum())
    for k, parameter in enumerate(parameters, start=first):
        if bounded(parameter):
            width = covariance[:, k, k, None].clamp(min=1e-12).sqrt()
            values = from_logit(parameter, mean[:, k, None] + width * nodes)[0]
            means[k] = values @ weights
            spread = ((values - means[k][:, None]) / width).square() @ weights
            factor[:, k] = spread.sqrt().detach()
    return torch.stack(means, 1), covariance * factor[:, None] * factor[..., None]


@torch.no_grad()
def _described(
    chunk: Chunk, climb: Climb, closed: ClosedForm, moments: Moments, mean: Tensor, first: int
) -> list[Described]:
    halo, found = closed.mass_model.at(mean), []
    for n, (_, df) in enumerate(chunk.stretched):
        own, prior = slice(len(NAMES) * n, len(NAMES) * (n + 1)), df.prior
        place = closed.populations[n][0].place
        expected = satellites_in(halo, place, df.template, df.stretch.depth)
        variance = climb.covariance[:, own, own] + mean.new_tensor(prior.covariance)
        variance = variance.diagonal(dim1=1, dim2=2).clone()
        variance[:, 0] += closed.unseen[:, n]
        deviations = (climb.mean[:, own] - expected - mean.new_tensor(prior.mean)) / variance.sqrt()
        parts = moments["kinds"][:, n], mean[:, first:][:, own] - expected, deviations
        found.append(Described(*(x.to(chunk.start) for x in parts)))
    return found
