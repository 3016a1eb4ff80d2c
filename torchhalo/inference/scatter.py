"""What total errors add to the posterior's width, for that which no data can show."""

import torch
from torch import Tensor

from torchhalo.effects.stellar_mass import StellarMass
from torchhalo.inference.checks.measured import anisotropy_error
from torchhalo.inference.checks.symmetry import lumpiness
from torchhalo.inference.peaks import prior_of
from torchhalo.inference.problem import Chunk
from torchhalo.numerics.mixtures import ramp
from torchhalo.numerics.newton import Maximum
from torchhalo.numerics.segments import segment_sum
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.selected import Selected
from torchhalo.templates.free import FREE
from torchhalo.templates.info import Scatter

# A real halo's tracers come in streams and clumps, and some are still falling in. A free DF knows
# nothing of that, so however many they are, they count as this many independent ones, up to an
# error in dex. That sets in between two values of `lumpiness`. All were chosen on TNG and ELVIS.
_INDEPENDENT, _MOST, _LUMPY = 40.0, 0.17, (1.0, 2.0)


def added_variance(chunk: Chunk, best: Maximum) -> Tensor:
    """[halos, 2], of lg M and lg c; NaN if a template was not calibrated.

    Populations count by their numbers of tracers.
    """
    lg_m200 = best.x[:, 0].nan_to_num(12.0)
    each = torch.stack([_variance(selected, lg_m200) for selected in chunk.selected])
    for own, selected in zip(each, chunk.selected, strict=True):
        if selected.population.freedom == Freedom.FREE:
            excess = best.covariance[:, 0, 0].nan_to_num() * selected.count / _INDEPENDENT
            own[:, 0] += excess.clamp(max=_MOST**2) * ramp(lumpiness(selected), *_LUMPY)
    if all(selected.population.freedom == Freedom.FREE for selected in chunk.selected):
        tables, kinds = zip(*((x.tracers, x.observed.kind) for x in chunk.selected), strict=True)
        free = torch.full_like(best.x[:, :1], Freedom.FREE)
        each[..., 0] += anisotropy_error(tables, torch.cat(kinds), free) ** 2
    count = torch.stack([selected.count for selected in chunk.selected]).to(each)[..., None] + 1e-3
    return each[0] if len(each) == 1 else (each * count).sum(0) / count.sum(0)


def _variance(selected: Selected, lg_m200: Tensor) -> Tensor:
    info, options = selected.population.template.info, selected.options
    projected, zero = selected.tracers.frame == "projected", torch.zeros_like(lg_m200)
    scatter = info.projected_scatter if projected else info.scatter
    if selected.population.freedom == Freedom.FREE:
        scatter = FREE.info.scatter
    elif options.reshaped:
        scatter = Scatter(prior_of(selected).scatter, scatter.lg_c if scatter else 0.0)
    elif projected and options.outsiders:  # the cylinder has that of the mass
        in_mass = info.cylinder.mass_scatter(selected.count.to(zero))
        return torch.stack([in_mass, zero + (scatter.lg_c if scatter else 0.0)], -1) ** 2
    if scatter is None:
        return torch.stack([zero, zero], -1) * torch.nan
    in_mass = zero + scatter.lg_m200**2
    if StellarMass() in options.effects:  # the hosts of bright galaxies differ more
        by_mstar = info.mass_scatter(_mean_lg_mstar(selected) - lg_m200) ** 2
        faint = info.mass_scatter(zero - torch.inf) ** 2
        in_mass = in_mass + (by_mstar - faint).clamp(min=0) if options.reshaped else by_mstar
    return torch.stack([in_mass, zero + scatter.lg_c**2], -1)


def _mean_lg_mstar(selected: Selected) -> Tensor:
    """[halos]; NaN where most of a halo's tracers have none."""
    table = selected.tracers
    known = table["mstar"] > 0
    parts = [table["mstar"].detach().where(known, 1).log10(), known.to(table.dtype)]
    total, count = segment_sum(torch.stack(parts), table.halo, len(selected.count))
    return (total / count).where(2 * count > selected.count, torch.nan)
