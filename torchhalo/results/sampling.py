"""Draws from the posterior of each halo, starting from its fit."""

import math
import operator
import zlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchhalo.errors import InputError, some, warn
from torchhalo.inference.bound import BoundModel
from torchhalo.inference.parameters import parameters_of
from torchhalo.inference.priors import Prior, log_prior_of
from torchhalo.numerics.importance import Proposal
from torchhalo.numerics.newton import box_of
from torchhalo.numerics.parameter import Parameter
from torchhalo.numerics.sampler import Sampled, run_together, sampler
from torchhalo.physics.mass_model import MassModel
from torchhalo.results.draws import PosteriorDraws
from torchhalo.results.fit import Fit

_POINTS_AT_ONCE, _ROWS_AT_ONCE = 256, 4000  # the second is points times the rows that they touch
_PRIOR_POINTS = 4096


@torch.no_grad()
def sample(
    bound: BoundModel,
    fit: Fit,
    parameters: Sequence[Parameter],
    priors: Sequence[Prior],
    size: int,
    seed: int,
) -> PosteriorDraws:
    if not isinstance(size, int) or size < 1:
        raise InputError(f"ask for a whole number of draws, at least 1, not {size!r}.")
    if bound.names != fit.names:
        raise InputError(f"this fit has the parameters {fit.names}; use the model that made it.")
    d, labels = len(fit.names), [None] if fit.labels is None else fit.labels
    best, covariance = fit.params.cpu().double().view(-1, d), fit.covariance.cpu().double()
    box = box_of([own for own in parameters if own.name in fit.names], best)
    fitted = (fit.n_tracers.cpu().view(-1) > 0) & best.isfinite().all(1)
    generators = [_generator(seed, label) for label in labels]
    starts = zip(best, covariance.reshape(-1, d, d), generators, fitted, strict=True)
    samplers = [
        sampler(Proposal.around(x, c, box), size, g) if ok else None for x, c, g, ok in starts
    ]
    rows = len(labels) if fit.lg_m200_steady is not None else int(fit.n_tracers.sum())
    at_once = max(1, min(_POINTS_AT_ONCE, _ROWS_AT_ONCE // max(1, rows)))

    def log_prob(points: Tensor) -> Tensor:
        values = [bound.log_prob(few).view(len(few), -1) for few in points.split(at_once)]
        return torch.cat(values).to(points)

    nothing = Sampled(best.new_full((size, d), math.nan), math.nan, math.inf)
    idle = best.nan_to_num().clamp(box[0], box[1])
    points, integrals, errors = zip(
        *(x or nothing for x in run_together(samplers, log_prob, idle)), strict=True
    )
    noise = [torch.randn(size, 2, generator=g, dtype=best.dtype, device="cpu") for g in generators]

    def shaped(values: Tensor) -> Tensor:
        return (values[0] if fit.labels is None else values).to(fit.params)

    draws = PosteriorDraws(
        fit=fit,
        params=shaped(torch.stack(points)),
        log_evidence=shaped(best.new_tensor(integrals)) - _log_prior_volumes(priors, fit),
        sampling_error=shaped(best.new_tensor(errors)),
        has_scatter=fit.added_covariance is not None,
        _noise=shaped(torch.stack(noise)),
    )
    if (doubtful := ~draws.reliable.cpu().view(-1) & fitted).any():
        names = [str(labels[k]) for k in doubtful.nonzero().flatten().tolist()]
        which = f"{len(names)} of {len(labels)} halos ({some(names)}): " * (fit.labels is not None)
        warn(
            f"{which}the draws are not reliable, as the posterior is far from Gaussian. Raise `n`, "
            "narrow `prior`, or run a Markov chain on `model.bind(tracers).log_prob`."
        )
    return draws


def _generator(seed: int, label: Any) -> torch.Generator:
    """A halo's draws are independent of other halos', and the same in any batch."""
    return torch.Generator().manual_seed(zlib.crc32(f"{seed} {label}".encode()))


def _log_prior_volumes(priors: Sequence[Prior], fit: Fit) -> Tensor:
    """ln of the integral of the prior over the halo's parameters, which `log_prob` leaves out."""
    like, model = fit.params, fit.mass_model
    if not model.cosmology.per_halo or fit.labels is None:
        return like.new_tensor(_log_prior_volume(priors, model, like))
    each = (model.map(operator.itemgetter(k)) for k in range(len(fit)))
    return like.new_tensor([_log_prior_volume(priors, one, like) for one in each])


def _log_prior_volume(priors: Sequence[Prior], model: MassModel, like: Tensor) -> float:
    parameters = parameters_of(model, ())
    lower, upper, scale = box = box_of(parameters, like.cpu().double())

    def log_prior(points: Tensor) -> Tensor:
        values = {own.name: x for own, x in zip(parameters, points.to(like).T, strict=True)}
        return (
            log_prior_of(priors, model, values).to(points).nan_to_num(-math.inf, neginf=-math.inf)
        )

    bounded, generator = (upper - lower).isfinite(), _generator(0, None)
    centre = ((lower + upper) / 2).where(bounded, lower.new_tensor([x.start for x in parameters]))
    start = Proposal.around(centre, (upper - lower).where(bounded, scale).square().diag(), box)
    proposal = start.settled(log_prior, _PRIOR_POINTS, 4, generator)
    return proposal.cloud(log_prior, 8 * _PRIOR_POINTS, generator).log_integral()
