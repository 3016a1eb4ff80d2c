"""The fit of a rigid or a free DF: from the starting point to each halo's highest peak."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace

import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.df.free import MassOffset
from torchhalo.df.relaxed.sightlines.likelihood import SightlineLikelihood
from torchhalo.df.rigid import RigidDF
from torchhalo.inference.checks.measured import widen_unmeasured
from torchhalo.inference.mean import mean_in_mass
from torchhalo.inference.problem import Chunk
from torchhalo.numerics.newton import Maximum, maximize, newton_step
from torchhalo.observe.likelihood import Evaluator
from torchhalo.templates.info import MassConcentration

# Further starts where no prior holds c, which may have several maxima.
_OTHER_LG_C = (0.2, 1.6, 2.0)


def peak_of(
    chunk: Chunk, compiled: Evaluator | None = None, start: Tensor | None = None
) -> Maximum:
    """`find_maximum` as a fit reports it, and as a function of the data if they ask for that."""
    with torch.no_grad(), _quick_mode(chunk, compiled):
        best = find_maximum(chunk, compiled, start)
    best = Maximum(*(x.clone() for x in vars(best).values()))
    with torch.no_grad():
        best = widen_unmeasured(chunk, best) if MassOffset() in chunk.posterior.effects else best
    return _following_data(chunk, best) if wants_gradient(chunk.tables) else best


def find_maximum(
    chunk: Chunk, compiled: Evaluator | None = None, start: Tensor | None = None
) -> Maximum:
    """The MAP of each halo; NaN and not converged for a halo with no tracers."""
    posterior = replace(chunk.posterior, compiled=compiled)

    def climb(start: Tensor) -> Maximum:
        lower, upper, scale = posterior.box(start)
        return maximize(posterior, start, lower=lower, upper=upper, scale=scale)

    held = any(isinstance(prior, MassConcentration) for prior in posterior.priors)
    if start is None or not held:  # an earlier template may have driven c towards a lesser peak
        start = chunk.start
    elif start.isnan().any():
        start = start.where(~start.isnan(), chunk.start)
    best = climb(start)
    # Further peaks come from a template's own features, which a DF that may change smooths away.
    if not held and any(isinstance(df, RigidDF) for df in chunk.dfs):
        for lg_c in _OTHER_LG_C:
            start = best.x.clone()
            start[:, 1] = lg_c
            other = climb(start)
            wins = other.converged & ((other.value > best.value + 1e-3) | ~best.converged)
            best = other.where(wins, best)
    if MassOffset() in posterior.effects and any(
        isinstance(x, SightlineLikelihood) for x in posterior.likelihoods
    ):
        best = mean_in_mass(best, posterior)
    for effect in posterior.effects:
        best = effect.settle(best, posterior, posterior.parameters)
    return best


def wants_gradient(tables: Sequence[Tracers]) -> bool:
    columns = (x for table in tables for x in table.columns.values())
    return torch.is_grad_enabled() and any(x.requires_grad for x in columns)


def _quick_mode(chunk: Chunk, compiled: Evaluator | None) -> torch.inference_mode | nullcontext:
    """Inference mode makes each call cheaper. A profile of the user's own may need autograd."""
    plain = compiled is None and chunk.posterior.mass_model.is_bare_nfw and not chunk.stretched
    plain &= not torch._C._are_functorch_transforms_active()
    return torch.inference_mode() if plain else nullcontext()


def _following_data(chunk: Chunk, best: Maximum) -> Maximum:
    """The same maximum as a function of the data, by the implicit function theorem.

    The slope of ln p is zero at a maximum. A change in the data tilts it, and the maximum follows
    by one Newton step. A parameter at its bound stays there.
    """
    posterior = chunk.posterior
    slope = torch.func.grad(lambda x: posterior.log_prob(x).sum())(best.x)
    with torch.no_grad():
        hessian, scale = posterior.derivatives(best.x)[2], posterior.box(best.x)[2]
    step = newton_step(slope - slope.detach(), hessian, best.at_bound, scale)[0]
    return replace(best, x=best.x + step)
