"""A template that five numbers stretch and tilt, until it describes a halo's tracers.

With rho = ln(r / pivot), f(r, v_r, v_t) is the template's at (r, v_r / s_r, v_t / s_t), divided by
s_r s_t^2, times exp(density_slope rho + density_curve rho^2). Here ln s_r = s + 2 b / 3 and
ln s_t = s - b / 3, with s = speed_shift + speed_slope rho and b = radial_stretch. The stretch
leaves the density as it is, so the selection's normaliser needs radii alone.

In projection the same tilt acts on the template's surface density, and e^s on its dispersion.
Velocities there are Gaussian, so that errors and a window in velocity have closed forms.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, addcmul

from torchhalo.numerics import jet
from torchhalo.numerics.gaussians import log_normal, share_within
from torchhalo.numerics.parameter import Parameter
from torchhalo.observe import densities
from torchhalo.observe.densities import Data, Density, Property
from torchhalo.observe.effect import Effect, Values
from torchhalo.physics import nfw
from torchhalo.templates.base import Template
from torchhalo.templates.departures import NAMES
from torchhalo.templates.marginals import SPEED
from torchhalo.templates.trends import rho_of, trends_of

#: The widths of a Gaussian prior that steadies the climb, and is then divided out.
SEARCH = (1.0, 0.2, 0.5, 1.5, 0.7)
#: The share of rows that are outliers. Their velocities follow a Cauchy distribution whose scale
#: is `OUTLIER_SPEED` dispersions.
OUTLIERS, OUTLIER_SPEED = 0.002, 5.0
_LONGEST_STEP = (0.5, 0.4, 0.7, 2.0, 1.0)
# Of a marginal in velocity: its table, its components, and their share of the radial stretch.
_MARGINALS: dict[Density, tuple[str, int, float]] = {
    densities.radial: ("radial", 1, 2 / 3),
    densities.tangential: ("tangential", 2, -1 / 3),
    densities.isotropic: ("isotropic", 3, 0.0),
}


@dataclass(frozen=True)
class Stretch(Effect):
    """The five numbers of one population. `depth`, in R200, is None unless it is projected."""

    population: int = 0
    depth: float | None = None

    reshapes_density = True
    stretches = True

    @functools.cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        suffix = f"_{self.population + 1}" if self.population else ""
        return tuple(
            Parameter(name + suffix, -math.inf, math.inf, step, hidden=True)
            for name, step in zip(NAMES, _LONGEST_STEP, strict=True)
        )

    def log_prior(self, values: Values) -> Tensor:
        pairs = zip(self.parameters, SEARCH, strict=True)
        terms = [values[own.name] ** 2 * (-0.5 / width**2) for own, width in pairs]
        return sum(terms[1:], terms[0])

    def reshaped(self, density: Density) -> Density:
        def stretched(template: Template, host: Property, data: Data) -> Tensor:
            return self.log_p(density, template, host, self.in_units(density, template, host, data))

        return stretched

    def settings(self) -> dict[str, Any]:
        return {"departures": True}

    def in_units(self, density: Density, template: Template, host: Property, data: Data) -> Data:
        """All that `log_p` needs of a term's nodes. None of it depends on the five numbers."""
        trends, log_r_s, log_v_s = trends_of(template, self.depth), host("log_r_s"), host("log_v_s")
        log_x = (data["log_r"] if "log_r" in data else data["r"].log()) - log_r_s
        rho = rho_of(log_x - trends.log_pivot)
        if self.depth is not None:
            moments, untilted = template.moments(self.depth), torch.zeros_like(jet.value_of(log_x))
            kept = {k: data[k] for k in ("v_los", "vmax", "variance", "centre") if k in data}
            return kept | {
                "rho": rho,
                "log_base": moments.log_surface(untilted, log_x) - log_r_s * 2.0,
                "log_variance": moments.log_variance(untilted, log_x) + log_v_s * 2.0,
            }
        log_n = template.marginals.density(log_x)
        if density is densities.position:
            return {"rho": rho, "log_base": log_n - log_r_s * 3.0}

        per_speed2 = (log_v_s * -2.0).exp()
        if density in _MARGINALS:
            speed2, components = per_speed2 * data["speed2"], _MARGINALS[density][1]
            found = {"log_x": log_x, "speed2": speed2}
        else:
            along, across = (per_speed2 * part for part in _squared_velocities(data))
            x, speed2, components = log_x.exp(), along + across, 3
            potential = nfw.potential(x) if jet.is_jet(x) else nfw.potential_in_log_radius(x)[0]
            found = {"along": along, "across": across, "x2": x**2, "potential": potential}
        scale = OUTLIER_SPEED * math.exp(trends.at_pivot[0])
        log_odds = math.log(OUTLIERS / (1 - OUTLIERS))
        return found | {
            "rho": rho,
            "log_base": log_r_s * -3.0 - log_v_s * components + math.log1p(-OUTLIERS),
            "log_outlier": log_n + _log_cauchy(speed2, scale, components) + log_odds,
        }

    def log_p(self, density: Density, template: Template, host: Property, nodes: Data) -> Tensor:
        """A term's density at nodes that `in_units` has prepared, outliers included."""
        shift, slope, stretch, tilt, curve = (host(own.name) for own in self.parameters)
        rho = nodes["rho"]
        log_weight = (curve * rho + tilt) * rho + nodes["log_base"]
        if density is densities.position:
            return log_weight
        log_s = slope * rho + shift
        if self.depth is not None:
            return log_weight + _log_line_of_sight(log_s, nodes)
        if "along" in nodes and jet.is_jet(log_s) and not jet.is_jet(*nodes.values()):
            return log_weight + _phase_space_jet(template, log_s, stretch, nodes)
        member = _log_member(density, template, log_s, stretch, nodes)
        return log_weight + jet.logaddexp(member, nodes["log_outlier"])

    def log_outlier(
        self, density: Density, template: Template, host: Property, nodes: Data
    ) -> Tensor:
        """The part of `log_p` that outliers contribute, in three dimensions."""
        position = self.log_p(densities.position, template, host, nodes)
        return position + nodes["log_outlier"]


def log_stretched(template: Template, log_s: Tensor, stretch: Tensor, nodes: Data) -> Tensor:
    """ln f in the template's units, before the tilt."""
    along = (log_s * -2.0 - stretch * (4 / 3)).exp() * nodes["along"]
    across = (log_s * -2.0 + stretch * (2 / 3)).exp() * nodes["across"]
    energy = (along + across) * 0.5 + nodes["potential"]
    return template.log_f(energy, across * nodes["x2"]) - log_s * 3.0


def _log_member(
    density: Density, template: Template, log_s: Tensor, stretch: Tensor, nodes: Data
) -> Tensor:
    if density not in _MARGINALS:
        return log_stretched(template, log_s, stretch, nodes)
    name, components, share = _MARGINALS[density]
    log_s = log_s + stretch * share
    speed = SPEED.coordinate((log_s * -2.0).exp() * nodes["speed2"])
    return getattr(template.marginals, name)(nodes["log_x"], speed) - log_s * components


def _log_line_of_sight(log_s: Tensor, nodes: Data) -> Tensor:
    """ln p(v_los | R) with the row's error, or else ln of the share inside the window."""
    variance = (log_s * 2.0 + nodes["log_variance"]).exp() + nodes["variance"]
    centre = nodes.get("centre", 0.0)
    if "v_los" in nodes:
        return log_normal(nodes["v_los"] - centre, variance)
    return share_within(nodes["vmax"], variance, centre).log()


def _squared_velocities(data: Data) -> tuple[Tensor, Tensor]:
    """v_r^2 and v_t^2."""
    if "vx" not in data:
        across = data["momentum2"] * data["r"] ** -2
        return data["speed2"] - across, across
    vx, vy, vz = data["vx"], data["vy"], data["vz"]
    along = (vx * data["nx"] + vy * data["ny"] + vz * data["nz"]) ** 2
    return along, vx**2 + vy**2 + vz**2 - along


def _log_cauchy(speed2: Tensor, scale: float, components: int) -> Tensor:
    """An isotropic Cauchy density. Its marginals are the same in fewer components."""
    power = (1 + components) / 2
    log_norm = math.lgamma(power) - power * math.log(math.pi) - components * math.log(scale)
    return (speed2 * scale**-2).log1p() * -power + log_norm


def _phase_space_jet(template: Template, log_s: Tensor, stretch: Tensor, nodes: Data) -> Tensor:
    """`log_stretched` and the outliers, with the chain rule written out: a fit's inner loop.

    Below, s is `log_s`, b is `stretch` and m is ln L^2. The slopes of E are -`speed2` by s and
    -`excess` by b, and those of m are -2 and 2/3.
    """
    s, b = jet.value_of(log_s), jet.value_of(stretch)
    shrink = (s * -2.0).exp()
    along = nodes["along"] * shrink * (b * (-4 / 3)).exp()
    across = nodes["across"] * shrink * (b * (2 / 3)).exp()
    speed2, momentum2 = along + across, across * nodes["x2"]
    excess = along.sub(speed2, alpha=1 / 3)
    orbit = jet.variable(nodes["potential"].add(speed2, alpha=0.5), 0), jet.variable(momentum2, 1)
    f = jet.as_jet(template.log_f(*orbit))
    f_e, f_ee, f_m, f_em = f.part(0), f.part(0, 0), f.part(1) * momentum2, f.part(0, 1) * momentum2
    f_mm = addcmul(f_m, f.part(1, 1) * momentum2, momentum2)

    f_s = addcmul(f_m * -2.0 - 3.0, f_e, speed2, value=-1.0)
    f_b = addcmul(f_m * (2 / 3), f_e, excess, value=-1.0)
    by_e, by_m = addcmul((f_em + f_e) * 2.0, f_ee, speed2), addcmul(f_mm * 2.0, f_em, speed2)
    f_ss, f_sb = addcmul(by_m * 2.0, by_e, speed2), addcmul(by_m * (-2 / 3), by_e, excess)
    f_bb = addcmul(f_mm * (4 / 9), addcmul(f_em * (-4 / 3), f_ee, excess), excess)
    f_bb = addcmul(f_bb, f_e, speed2.add(along, alpha=3.0), value=2 / 9)

    member = f.value.sub(s, alpha=3.0)
    share = (member - nodes["log_outlier"]).sigmoid()
    doubt_s, doubt_b = addcmul(f_s, f_s, share, value=-1.0), addcmul(f_b, f_b, share, value=-1.0)
    second = {
        (0, 0): addcmul(f_ss, doubt_s, f_s) * share,
        (0, 1): addcmul(f_sb, doubt_s, f_b) * share,
        (1, 1): addcmul(f_bb, doubt_b, f_b) * share,
    }
    value = member.logaddexp(nodes["log_outlier"])
    return jet.chain(value, [log_s, stretch], [f_s * share, f_b * share], second)
