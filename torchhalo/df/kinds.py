"""The five numbers that a halo predicts for each kind of tracer: a mixture of Gaussians.

Here the numbers are the tracers' own, in km/s: a template's departures plus its `Trends`. A
component's mean is its stored one plus `loading @ features`, and only the features follow the halo.
"""

import functools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchhalo.devices import Constant
from torchhalo.numerics.untraced import untraced
from torchhalo.observe.effect import Values
from torchhalo.physics import nfw
from torchhalo.physics.halo import Halo
from torchhalo.templates.base import Template
from torchhalo.templates.departures import (
    SHARES,
    UNUSUAL,
    Component,
    DeparturePrior,
    default_kinds,
)
from torchhalo.templates.trends import trends_of

KINDS = tuple(SHARES)
#: ln of the speed, for each dex in M200.
SPEED_PER_DEX = nfw.LN10 / 3
# By the Jeans equation, tracers feel v_circ at about this many times their own radius.
_FELT_AT, _SPAN = 1.5, 1.0  # and its slope is taken across this range in ln r
_UNKNOWN_COMPLETENESS = (0.0, 0.0, 0.0, 3.0, 1.5)  # the widths that it adds


@dataclass(frozen=True)
class Family:
    """The components that follow a halo in the same way: satellites of any kind, or steady states.

    A halo's `place` holds ln of its tracers' geometric mean radius, `log_radius`, and the offsets
    in ln length and ln speed that effects give the template's units, each [halos].
    """

    steady: bool
    template: Template
    depth: float | None
    kinds: tuple[str, ...]  # of each component
    shares: Constant  # [components]
    means: Constant  # [components, 5]
    covariances: Constant  # [components, 5, 5]
    loading: Constant  # [5, features]

    def features(self, halo: Halo, place: Values) -> Tensor:
        """[..., halos, features]."""
        if self.steady:
            return circular_speed(halo, place["log_radius"])
        return satellites_in(halo, place, self.template, self.depth)


def circular_speed(halo: Halo, log_radius: Tensor) -> Tensor:
    """[..., 2]: ln of the v_circ that tracers about a radius feel, and its slope in ln r."""
    ends = [log_radius + (math.log(_FELT_AT) + side * _SPAN / 2) for side in (-1, 1)]
    if halo.is_bare_nfw:
        log_r_s, log_v_s = nfw.log_scales(halo.lg_m200, halo.lg_c, halo.cosmology)
        inner, outer = (log_v_s + nfw.log_circular_speed(end - log_r_s) for end in ends)
    else:
        inner, outer = (halo.circular_velocity(end.exp()).log() for end in ends)
    return torch.stack([(inner + outer) / 2, (outer - inner) / _SPAN]).movedim(0, -1)


def satellites_in(halo: Halo, place: Values, template: Template, depth: float | None) -> Tensor:
    """[..., 5]: the template's numbers, with speeds that follow any mass beyond bare NFW."""
    log_r_s, log_v_s = template.info.scaling.log_units(halo)
    found = trends_of(template, depth)(place["log_radius"] - place["length_offset"] - log_r_s)
    speed = (log_v_s + place["speed_offset"])[..., None]
    found = found + torch.nn.functional.pad(speed, (0, 4))
    if halo.is_bare_nfw:
        return found
    bare = Halo(halo.lg_m200, halo.lg_c, halo.cosmology)
    whole, plain = (circular_speed(one, place["log_radius"]) for one in (halo, bare))
    return found + torch.nn.functional.pad(whole - plain, (0, 3))


@untraced
def typical_trends(template: Template, depth: float | None) -> Tensor:
    """A template's five numbers at the usual radius of its typical host, in units of V200."""
    info = template.info
    lg_m200 = torch.tensor(sum(info.lg_m200_range) / 2, dtype=torch.float64)
    halo = Halo(lg_m200, info.concentration.mean(lg_m200))
    found = lg_m200.new_tensor(trends_of(template, depth).at_pivot)
    found[0] += info.scaling.log_units(halo)[1] - halo.circular_velocity(halo.r200).log()
    return found


def completed(prior: DeparturePrior, template: Template, depth: float | None) -> DeparturePrior:
    """With the package's own components for each kind that has none."""
    default, own = default_kinds(depth is not None), {part.kind for part in prior.others}
    others = list(prior.others)
    for part in (part for part in default.prior.others if part.kind not in own):
        if part.kind == "dark":  # they are what they are, whichever template they are set against
            here = typical_trends(template, depth).tolist()
            moved = zip(part.mean, default.typical, here, strict=True)
            part = replace(part, mean=tuple(mean + old - new for mean, old, new in moved))
        others.append(part)
    return replace(prior, others=tuple(others))


@functools.lru_cache(maxsize=64)
@untraced
def families_of(
    prior: DeparturePrior, template: Template, depth: float | None, unknown_completeness: bool
) -> tuple[Family, ...]:
    """The steady states come last."""
    wider = tuple(tuple(UNUSUAL**2 * x for x in row) for row in prior.covariance)
    components = [
        Component("satellites", 1.0, prior.mean, prior.covariance),
        Component("unusual", 1.0, prior.mean, wider),
        *completed(prior, template, depth).others,
    ]
    added = torch.tensor(_UNKNOWN_COMPLETENESS).double().square().diag() * unknown_completeness

    def family(steady: bool, loading: Tensor) -> Family:
        own = [part for part in components if (part.kind == "steady") == steady]
        columns = (
            [SHARES[part.kind] * part.weight for part in own],
            [part.mean for part in own],
            (added.new_tensor([part.covariance for part in own]) + added).tolist(),
            loading.tolist(),
        )
        kinds = tuple(part.kind for part in own)
        return Family(steady, template, depth, kinds, *map(Constant, columns))

    eye = torch.eye(len(prior.mean), dtype=torch.float64)
    response = eye.new_tensor(default_kinds(depth is not None).response)
    steady = family(True, torch.stack([eye[0], response], 1))
    return (steady,) if prior.steady_only else (family(False, eye), steady)
