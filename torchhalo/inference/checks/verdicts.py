"""The checks of one fit, for each halo and population. None of them steers it."""

import torch
from torch import Tensor

from torchhalo.inference.checks.scaling import scaling_fails
from torchhalo.inference.checks.steady import is_lopsided, is_steady
from torchhalo.inference.checks.template import REJECTED, REJECTED_IF_FEW, misfit
from torchhalo.inference.peaks import Peak
from torchhalo.numerics.newton import Maximum
from torchhalo.observe.freedom import Freedom
from torchhalo.templates.departures import Component

_FEW = 40


def check_halos(peak: Peak, best: Maximum) -> dict[str, Tensor]:
    """`departures`, if each population is `described` by its DF, and if all are `steady`.

    Where departures are integrated out, the posterior says if they are `described`, and not this.
    """
    chunk = peak.chunk
    found, halo = peak.scores.detach().float(), chunk.posterior.mass_model.at(best.x)
    described, steady = misfit(found) <= REJECTED, torch.ones_like(best.converged)
    for k, selected in enumerate(chunk.selected):
        if selected.tracers.frame == "projected" or not len(selected.tracers):
            continue
        chance = (_FEW / selected.count.clamp(min=_FEW)) ** 2  # it matters less in a rich sample
        described[:, k] = misfit(found[:, k]) <= REJECTED + (REJECTED_IF_FEW - REJECTED) * chance
        doubted = ~described[:, k] | (selected.population.freedom == Freedom.FREE)
        if selected.options.reshaped:
            doubted, described[:, k] = peak.share_of(Component.TYPICAL)[:, k] < 0.5, True
        elif selected.population.freedom == Freedom.RIGID and not halo.is_bare_nfw:
            described[:, k] &= ~scaling_fails(selected, halo)
            doubted = ~described[:, k]
        # Tracers that follow a template are even in phase, but for the sign of v_r that it ignores.
        steady &= is_steady(
            selected, halo, (is_lopsided(selected) | doubted) & (selected.count > 0)
        )
    return {"departures": found, "described": described, "steady": steady}
