"""The checks of one fit, for each halo and population. None of them steers it."""

import torch
from torch import Tensor

from torchhalo.df.rigid import RigidDF
from torchhalo.inference.checks.projected import projected_departures
from torchhalo.inference.checks.scaling import scaling_fails
from torchhalo.inference.checks.steady import is_lopsided, is_steady
from torchhalo.inference.checks.template import (
    REJECTED,
    REJECTED_IF_FEW,
    RESPECTS,
    departures,
    misfit,
)
from torchhalo.inference.solution import Described, Solution
from torchhalo.templates.departures import KINDS

_FEW = 40
_UNLIKE = 2 / 3  # the probability from which tracers are flagged as unlike their template
# The respect that each of the five numbers stands for, and its sign there.
_RESPECTS = {"speed": 1, "speed_slope": 1, "anisotropy": -1, "radius": 1, "radial_spread": 1}


def check_halos(solution: Solution) -> dict[str, Tensor]:
    """`departures`, if each population is `described` by its template, and if all are `steady`."""
    chunk, x = solution.chunk, solution.best.x.detach()
    halo, steady = chunk.posterior.mass_model.at(x), torch.ones_like(solution.best.converged)
    stretched = dict(zip(dict(chunk.stretched), solution.described, strict=True))
    columns = []
    for k, (df, selected) in enumerate(zip(chunk.dfs, chunk.selected, strict=True)):
        zero, fitted = torch.zeros_like(x[:, 0]), selected.count > 0
        own = {"departures": x.new_zeros(len(x), len(RESPECTS)), "described": zero == 0}
        doubted = fitted
        if isinstance(df, RigidDF):
            own |= _of_rigid(solution, k) if len(selected.tracers) else {}
            doubted = ~own["described"]
        else:
            own |= {"p_unlike": zero, "p_incomplete": zero}
        if k in stretched and not df.template.info.departures.steady_only:
            own = _of_stretched(stretched[k], fitted)
            doubted = own["p_unlike"] > 0.5
        if selected.tracers.frame != "projected" and len(selected.tracers):
            # A template's tracers are even in phase, but for the sign of v_r that it ignores.
            steady &= is_steady(selected, halo, (is_lopsided(selected) | doubted) & fitted)
        columns.append(own | {"departures": own["departures"].float()})
    shared = (name for name in columns[0] if all(name in own for own in columns))
    return {name: torch.stack([own[name] for own in columns], 1) for name in shared} | {
        "steady": steady
    }


def _of_stretched(described: Described, fitted: Tensor) -> dict[str, Tensor]:
    """All is read off the posterior."""
    kinds = dict(zip(KINDS, (described.kinds * fitted[:, None]).nan_to_num().T, strict=True))
    unlike = kinds["unusual"] + kinds["dark"] + kinds["steady"]
    to_respects = [[sign * (own == name) for name in RESPECTS] for own, sign in _RESPECTS.items()]
    return {
        "departures": described.deviations.nan_to_num() @ unlike.new_tensor(to_respects),
        "described": unlike < _UNLIKE,
        "p_unlike": unlike,
        "p_incomplete": kinds["missed"],
    }


def _of_rigid(solution: Solution, population: int) -> dict[str, Tensor]:
    posterior, x = solution.chunk.posterior, solution.best.x.detach()
    selected, likelihood = solution.chunk.selected[population], posterior.likelihoods[population]
    if selected.tracers.frame == "projected":
        found = projected_departures(selected, likelihood, posterior.named(x)).float()
        return {"departures": found, "described": misfit(found) <= REJECTED}
    found = (departures(likelihood, posterior.named(x)) * (selected.count > 0)[:, None]).float()
    chance = (_FEW / selected.count.clamp(min=_FEW)) ** 2  # it matters less in a rich sample
    described = misfit(found) <= REJECTED + (REJECTED_IF_FEW - REJECTED) * chance
    if not posterior.mass_model.is_bare_nfw:
        described &= ~scaling_fails(selected, posterior.mass_model.at(x))
    return {"departures": found, "described": described}
