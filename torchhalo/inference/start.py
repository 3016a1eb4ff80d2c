"""Starting points from the data."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchhalo.inference.parameters import LG_C, LG_M200
from torchhalo.numerics.parameter import Parameter
from torchhalo.observe.selected import Selected
from torchhalo.physics import nfw

# In simulations, a velocity component of satellites has about this much of the circular speed^2.
_DISPERSION2_PER_CIRCULAR = 0.55


def starting_point(samples: Sequence[Selected], parameters: tuple[Parameter, ...]) -> Tensor:
    """[halos, parameters]: the typical halo whose circular speed explains the tracers' speeds."""
    weighted = torch.stack([(_lg_mass(sample) * sample.count).nan_to_num() for sample in samples])
    lg_m200 = weighted.sum(0) / torch.stack([sample.count for sample in samples]).sum(0)
    start = lg_m200.new_tensor([p.start for p in parameters]).repeat(len(lg_m200), 1)
    start[:, 0], start[:, 1] = lg_m200, _lg_c(samples[0], lg_m200)
    names = [parameter.name for parameter in parameters]
    for sample in samples:
        for effect in sample.options.effects:
            for name, values in effect.start(sample).items():
                start[:, names.index(name)] = values
    return start


def _lg_mass(sample: Selected) -> Tensor:
    lg_m200, cosmology = torch.full_like(sample.radius, 12.0), sample.options.cosmology
    wanted = sample.dispersion / (10 * cosmology.hubble_rate)
    wanted, radius = (wanted * wanted / _DISPERSION2_PER_CIRCULAR), sample.radius.clamp(min=1e-3)
    for _ in range(5):  # V200 is 10 H R200
        r200, c = nfw.log_r200(lg_m200, cosmology).exp(), (_lg_c(sample, lg_m200) * nfw.LN10).exp()
        x = torch.stack([c, c * radius / r200])
        at_r200, at_tracers = nfw.potential_in_log_radius(x)[1].unbind()
        lg_m200 = lg_m200.add((wanted * at_r200 / (at_tracers * r200 * r200)).log10(), alpha=1.5)
        lg_m200 = lg_m200.clamp(LG_M200.lower, LG_M200.upper)
    return lg_m200


def _lg_c(sample: Selected, lg_m200: Tensor) -> Tensor:
    return sample.population.template.info.concentration.mean(lg_m200).clamp(LG_C.lower, LG_C.upper)
