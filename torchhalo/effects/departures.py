"""A host's tracers depart a little from their template, in speed, anisotropy and density.

With rho = ln(r / pivot), f(r, v_r, v_t) is the template's at (r, v_r / s_r, v_t / s_t), divided by
s_r s_t^2, times exp(density_slope rho + density_curve rho^2). Here ln s_r = a + 2 b / 3 and
ln s_t = a - b / 3, with a = speed_shift + speed_slope rho and b = radial_stretch. The stretch
leaves the density as it is, so the selection's normaliser needs radii alone.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchhalo.numerics import jet
from torchhalo.numerics.parameter import Parameter
from torchhalo.observe import densities
from torchhalo.observe.densities import Data, Density, Property
from torchhalo.observe.effect import Effect, Values
from torchhalo.observe.selected import Selected
from torchhalo.physics.halo import Halo
from torchhalo.templates.base import Template
from torchhalo.templates.departures import NAMES, UNKNOWN_COMPLETENESS, WIDE

_PIVOT = 14.0  # the dispersion over this many H is near half of R200
_CORE = 0.1  # of the pivot: rho levels off inside it
# Of a marginal in velocity: its components, and their share of the radial stretch.
_MARGINALS: dict[Density, tuple[int, float]] = {
    densities.radial: (1, 2 / 3),
    densities.tangential: (2, -1 / 3),
    densities.isotropic: (3, 0.0),
}
# Chebyshev nodes in r / (r + the tracers' mean radius), between which the Jeans factor is found.
_KNOTS = tuple((1 - math.cos(math.pi * (k + 0.5) / 5)) / 2 for k in range(5))
# The Jeans integral over ln r by Gauss-Laguerre, for tracers whose n r^(2 beta) falls as r^-2.
_OUTWARDS = ((1.231, 0.7111), (3.149, 0.2785), (23.22, 0.0104))


@dataclass(frozen=True)
class Departures(Effect):
    """The departures of one population. Their prior here is the wide one; see `DeparturePrior`.

    Where the potential is not bare NFW, speeds also follow it as the Jeans equation says.
    """

    population: int = 0
    unknown_completeness: bool = False
    bare_nfw: bool = True

    refines_template = True
    leaves_template = True
    reshapes_density = True

    @functools.cached_property
    def widths(self) -> tuple[float, ...]:
        extra = (x * self.unknown_completeness for x in UNKNOWN_COMPLETENESS)
        return tuple(map(math.hypot, WIDE, extra))

    @functools.cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(
            Parameter(self._own(name), -math.inf, math.inf, 2 * width, hidden=True)
            for name, width in zip(NAMES, self.widths, strict=True)
        )

    def constants(self, selected: Selected) -> Values:
        pivot = selected.dispersion / (_PIVOT * selected.options.cosmology.hubble_rate)
        found = {self._own("pivot"): pivot} | {self._own("mean_radius"): selected.radius}
        return {name: x.nan_to_num(1.0) for name, x in found.items()}

    def log_prior(self, values: Values) -> Tensor:
        pairs = zip(self.parameters, self.widths, strict=True)
        terms = [values[p.name] ** 2 * (-0.5 / width**2) for p, width in pairs]
        volume = sum(math.log(math.sqrt(2 * math.pi) * width) for width in self.widths)
        return sum(terms[1:], terms[0]) - volume

    def absent(self, values: Values) -> Values:
        """The same halos with the template's own DF. An unknown completeness stays as fitted."""
        own = self.parameters[:3] if self.unknown_completeness else self.parameters
        return {**values, **{p.name: torch.zeros_like(values[p.name]) for p in own}}

    def host_state(self, state: Values, halo: Halo, template: Template) -> Values:
        if self._own("pivot") not in state:  # a mock
            return {}
        found = {"log_v_s": state["log_v_s"] + state[self._own("speed_shift")]}
        if not self.bare_nfw:
            factor = _log_jeans_factor(halo, state[self._own("mean_radius")])
            found |= {f"jeans_{k}": factor[k] for k in range(len(_KNOTS))}
        return found

    def reshaped(self, density: Density) -> Density:
        return functools.partial(self._departed, density)

    def settings(self) -> dict[str, Any]:
        return {"departures": True}

    def _own(self, name: str) -> str:
        return f"{name}_{self.population + 1}" if self.population else name

    def _departed(self, density: Density, template: Template, host: Property, data: Data) -> Tensor:
        slope, stretch, tilt, curve = (host(p.name) for p in self.parameters[1:])
        r = data["r"] if "r" in data else data["log_r"].exp()
        rho = ((r / host(self._own("pivot"))) ** 2 + _CORE**2).log() * 0.5
        log_weight = (curve * rho + tilt) * rho
        if density is densities.position:
            return density(template, host, data) + log_weight
        log_s = slope * rho if self.bare_nfw else slope * rho + self._jeans(host, r)
        if density in _MARGINALS:
            components, share = _MARGINALS[density]
            log_s = log_s + stretch * share
            slowed = {**data, "speed2": (log_s * -2.0).exp() * data["speed2"]}
            return density(template, host, slowed) + (log_weight - log_s * components)
        log_s_r, log_s_t = log_s + stretch * (2 / 3), log_s - stretch * (1 / 3)
        return densities.stretched(template, host, data, log_s_r, log_s_t) + log_weight

    def _jeans(self, host: Property, r: Tensor) -> Tensor:
        place = r / (r + host(self._own("mean_radius")))
        terms = []
        for k, knot in enumerate(_KNOTS):
            others = ((place - other) / (knot - other) for other in _KNOTS if other != knot)
            terms.append(host(f"jeans_{k}") * functools.reduce(lambda a, b: a * b, others))
        return sum(terms[1:], terms[0])


def _log_jeans_factor(halo: Halo, mean_radius: Tensor) -> Tensor:
    """[knots, ..., hosts]: ln of the dispersion in a halo over that in bare NFW of its M and c."""
    like = jet.value_of(halo.lg_m200)
    spare = (-1, *[1] * like.ndim)
    knots = like.new_tensor(_KNOTS).view(spare)
    outwards, weight = like.new_tensor(_OUTWARDS).T.reshape(2, -1, 1, *spare[1:])
    r = mean_radius * knots / (1 - knots) * outwards

    def log_factor(lg_m200: Tensor, lg_c: Tensor, *shape: Tensor) -> Tensor:
        own = dict(zip(halo.shape, shape, strict=True))
        true = Halo(lg_m200, lg_c, halo.cosmology, halo.profile, own, halo.baryons)
        pair = (true, Halo(lg_m200, lg_c, halo.cosmology))
        whole, bare = ((one.enclosed_mass(r) * weight / outwards).sum(0) for one in pair)
        return (whole / bare).log() / 2

    zero = torch.zeros_like(knots)  # gives each knot its own derivatives
    inputs = (halo.lg_m200, halo.lg_c, *halo.shape.values())
    return jet.elementwise(log_factor, *(x + zero for x in inputs))
