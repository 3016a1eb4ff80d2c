"""The template and its marginals in physical units: every ln p that a likelihood is made of.

Each takes the template, a function that gives a property of the halo by name, and the data. All are
densities per kpc^3 and per km/s of each velocity that is known.
"""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor, addcmul

from torchhalo.numerics import jet
from torchhalo.physics import nfw
from torchhalo.physics.integrals import energy
from torchhalo.templates.base import Template
from torchhalo.templates.marginals import SPEED

Property = Callable[[str], Tensor]
Data = Mapping[str, Tensor]
Density = Callable[[Template, Property, Data], Tensor]


def phase_space(template: Template, halo: Property, data: Data) -> Tensor:
    """f(E, L) = f~(E / v_s^2, L / r_s v_s) / (r_s v_s)^3."""
    log_r_s, log_v_s = halo("log_r_s"), halo("log_v_s")
    if jet.is_jet(log_r_s, log_v_s) and not jet.is_jet(*data.values()):
        return _phase_space_jet(template, log_r_s, log_v_s, data)
    x, speed2, momentum2 = _in_units(log_r_s, log_v_s, data)
    return template.log_f(energy(x, speed2), momentum2) - (log_r_s + log_v_s) * 3.0


def vector_phase_space(template: Template, halo: Property, data: Data) -> Tensor:
    """The same, from the components of the velocity and of the outward unit vector."""
    return phase_space(template, halo, from_vectors(data))


def from_vectors(data: Data) -> Data:
    vx, vy, vz = data["vx"], data["vy"], data["vz"]
    speed2, v_r = vx**2 + vy**2 + vz**2, vx * data["nx"] + vy * data["ny"] + vz * data["nz"]
    momentum2 = (speed2 - v_r**2) * data["r"] ** 2
    return {"r": data["r"], "speed2": speed2, "momentum2": momentum2, "v_r": v_r}


def radial(template: Template, halo: Property, data: Data) -> Tensor:
    return _one_velocity(template.marginals.radial, halo, data, components=1)


def tangential(template: Template, halo: Property, data: Data) -> Tensor:
    return _one_velocity(template.marginals.tangential, halo, data, components=2)


def isotropic(template: Template, halo: Property, data: Data) -> Tensor:
    return _one_velocity(template.marginals.isotropic, halo, data, components=3)


def position(template: Template, halo: Property, data: Data) -> Tensor:
    log_r_s = halo("log_r_s")
    return template.marginals.density(data["log_r"] - log_r_s) - 3 * log_r_s


def radial_window(template: Template, halo: Property, data: Data) -> Tensor:
    """The number of tracers from rmin to rmax."""
    if jet.is_jet(data["log_rmax"]):  # an effect has moved the ends
        inner, outer = (data[end] - halo("log_r_s") for end in ("log_rmin", "log_rmax"))
        enclosed = template.marginals.enclosed
        return (enclosed(outer).exp() - enclosed(inner).exp()).log()
    ends = torch.cat([data["log_rmin"], data["log_rmax"]], -1) - halo("log_r_s")
    return jet.linear(torch.diff, template.marginals.enclosed(ends).exp()).log()


def _one_velocity(
    table: Callable[[Tensor, Tensor], Tensor], halo: Property, data: Data, components: int
) -> Tensor:
    log_r_s, log_v_s = halo("log_r_s"), halo("log_v_s")
    speed = SPEED.coordinate((-2 * log_v_s).exp() * data["speed2"])
    return table(data["log_r"] - log_r_s, speed) - (3 * log_r_s + components * log_v_s)


def _in_units(log_r_s: Tensor, log_v_s: Tensor, data: Data) -> tuple[Tensor, Tensor, Tensor]:
    """r, v^2 and L^2 in units of r_s and v_s."""
    per_length, per_speed2 = (-log_r_s).exp(), (log_v_s * -2.0).exp()
    per_momentum2 = per_length * per_length * per_speed2
    return per_length * data["r"], per_speed2 * data["speed2"], per_momentum2 * data["momentum2"]


def _phase_space_jet(template: Template, log_r_s: Tensor, log_v_s: Tensor, data: Data) -> Tensor:
    """`phase_space` with its chain rule written out, which halves the work of a fit.

    By ln r_s and ln v_s, the slopes of E are -`circular2` and -`speed2`. Those of ln L^2 are -2.
    """
    a, b = jet.value_of(log_r_s), jet.value_of(log_v_s)
    x, speed2, momentum2 = _in_units(a, b, data)
    potential, circular2, curvature = nfw.potential_in_log_radius(x)
    orbit = jet.variable(potential.add(speed2, alpha=0.5), 0), jet.variable(momentum2, 1)
    f = jet.as_jet(template.log_f(*orbit))
    f_e, f_ee, step = f.part(0), f.part(0, 0), momentum2 * -2.0
    # By what both scales do to L^2.
    f_l, f_el = f.part(1) * step, f.part(0, 1) * step
    f_ll = (f.part(1, 1) * step * step).sub(f_l, alpha=2.0)
    shared = f_l - 3.0
    first = [addcmul(shared, f_e, slope, value=-1.0) for slope in (circular2, speed2)]
    by_e = addcmul(f_el, f_ee, circular2, value=-1.0)
    by_l = addcmul(f_ll, f_el, circular2, value=-1.0)
    twice = addcmul(f_el - f_e, f_ee, speed2, value=-0.5)
    second = {
        (0, 0): addcmul(addcmul(by_l, by_e, circular2, value=-1.0), f_e, curvature),
        (0, 1): addcmul(by_l, by_e, speed2, value=-1.0),
        (1, 1): addcmul(f_ll, twice, speed2, value=-2.0),
    }
    return jet.chain(f.value.sub(a + b, alpha=3.0), [log_r_s, log_v_s], first, second)
