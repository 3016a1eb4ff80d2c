"""The five numbers that a halo predicts for each kind of tracer: a mixture of Gaussians.

Here the numbers are the tracers' own, in km/s: a template's departures plus its `Trends`. A
component's mean is its stored one plus `loading @ features`, and only the features follow the halo.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchhalo.devices import Constant
from torchhalo.numerics.untraced import untraced
from torchhalo.observe.effect import Values
from torchhalo.observe.selection.core import DISPERSION_PER_V200
from torchhalo.physics import nfw
from torchhalo.physics.cosmology import Cosmology
from torchhalo.physics.halo import Halo
from torchhalo.templates.base import Template
from torchhalo.templates.departures import (
    KINDS,
    SHARES,
    UNUSUAL,
    Component,
    DeparturePrior,
    default_kinds,
)
from torchhalo.templates.trends import trends_of

#: ln of the speed, for each dex in M200.
SPEED_PER_DEX = nfw.LN10 / 3
# By the Jeans equation, tracers feel v_circ at about this many times their own radius.
_FELT_AT, _SPAN = 1.5, 1.0  # and its slope is taken across this range in ln r
# Of the missed and the steady kinds: the share of a component `UNUSUAL` times as wide.
_UNSEEN = 0.05
_UNKNOWN_COMPLETENESS = (0.0, 0.0, 0.0, 3.0, 1.5)  # the widths that it adds
# Tracers whose mean radius is under this many R200, as their dispersion suggests it, are seldom
# satellites. The odds of that fall as this power of the radius.
_INNERMOST, _FALL = 0.04, 4.0
# Those whose speeds would take over this lg M200, give or take these dex, are a cluster's galaxies.
_HEAVIEST, _BLUR = 15.0, 0.1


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


def log_satellite_odds(
    log_radius: Tensor, log_dispersion: Tensor, lg_m200: Tensor, cosmology: Cosmology
) -> Tensor:
    """ln of a factor on the satellites' shares. `lg_m200` is what the speeds would need."""
    r200 = log_dispersion.exp() / (10 * DISPERSION_PER_V200 * cosmology.hubble_rate)
    satellites = _FALL * (log_radius - (_INNERMOST * r200).log())
    return logsigmoid(satellites) - logsigmoid((_HEAVIEST - lg_m200) / _BLUR)


def log_shares(families: Sequence[Family], log_odds: Tensor) -> tuple[Tensor, ...]:
    """Of each family's components, [halos, components]. They sum to one."""
    odds = log_odds[:, None]
    parts = [one.shares.like(odds).log() + odds * (not one.steady) for one in families]
    return torch.cat(parts, 1).log_softmax(1).split([part.shape[1] for part in parts], 1)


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
    prior: DeparturePrior,
    template: Template,
    depth: float | None,
    unknown_completeness: bool,
    table: str,
) -> tuple[Family, ...]:
    """For a kind of `table` in `SHARES`. The steady states come last."""
    components = _components(completed(prior, template, depth))
    shares = dict(zip(KINDS, SHARES[table], strict=True))
    added = torch.tensor(_UNKNOWN_COMPLETENESS).double().square().diag() * unknown_completeness

    def family(steady: bool, loading: Tensor) -> Family:
        own = [part for part in components if (part.kind == "steady") == steady]
        columns = (
            [shares[part.kind] * part.weight for part in own],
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


def _components(prior: DeparturePrior) -> list[Component]:
    """The stored ones, with a wide one for each kind that holds what training never saw."""
    mean, covariance = (
        torch.tensor(x, dtype=torch.float64) for x in (prior.mean, prior.covariance)
    )

    def in_density(part: Component) -> Component:
        """A survey's gaps change no velocity at any radius."""
        own = covariance.new_tensor(part.covariance)[3:, 3:]
        joined = torch.block_diag(covariance[:3, :3], own)
        return _component(part.kind, part.weight, [*prior.mean[:3], *part.mean[3:]], joined)

    found = [
        _component("satellites", 1.0, mean, covariance),
        _component("unusual", 1.0, mean, UNUSUAL**2 * covariance),
        *(part for part in prior.others if part.kind == "dark"),
    ]
    for kind in ("missed", "steady"):
        parts = [part for part in prior.others if part.kind == kind]
        parts = [*(replace(x, weight=x.weight * (1 - _UNSEEN)) for x in parts), _widened(parts)]
        found += map(in_density, parts) if kind == "missed" else parts
    return found


def _widened(parts: Sequence[Component]) -> Component:
    columns = zip(*((one.weight, one.mean, one.covariance) for one in parts), strict=True)
    weight, mean, covariance = (torch.tensor(x, dtype=torch.float64) for x in columns)
    offset = mean - weight @ mean
    spread = (weight[:, None, None] * (covariance + offset[:, None] * offset[..., None])).sum(0)
    return _component(parts[0].kind, _UNSEEN, weight @ mean, UNUSUAL**2 * spread)


def _component(kind: str, weight: float, mean: Any, covariance: Tensor) -> Component:
    return Component(kind, weight, tuple(map(float, mean)), tuple(map(tuple, covariance.tolist())))
