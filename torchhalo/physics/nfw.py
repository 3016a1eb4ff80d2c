"""The NFW halo. Radii named `x` are in units of r_s, and energies in units of v_s^2."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchhalo.numerics.jet import chain, is_jet, value_of
from torchhalo.physics.cosmology import Cosmology, G, log
from torchhalo.physics.profile import Profile

LN10 = math.log(10)
X_VMAX = 2.1625815870646097  # the radius of the highest circular speed
V_MAX = math.sqrt(math.log1p(X_VMAX) / X_VMAX - 1 / (1 + X_VMAX))
_SERIES_BELOW = 0.01  # the closed forms lose digits to cancellation below this radius


@dataclass(frozen=True)
class NFW(Profile):
    """The profile of Navarro, Frenk & White (1997), with a density of 1 / (x (1 + x)^2).

    Example:
        >>> round(float(NFW().mass(torch.tensor(1.0))), 4)
        0.1931
    """

    def mass(self, x: Tensor) -> Tensor:
        return mass_profile(x)

    def potential(self, x: Tensor) -> Tensor:
        return potential(x) - 1

    def density(self, x: Tensor) -> Tensor:
        return 1 / (4 * math.pi * x * (1 + x) ** 2)


def potential(x: Tensor) -> Tensor:
    """Phi = 1 - ln(1 + x) / x, which is 0 at the centre and 1 at infinity."""
    if is_jet(x):
        radius = value_of(x)
        value, inverse, outer = potential(radius), 1 / radius, 1 / (1 + radius)
        force = (radius * outer - value) * inverse
        return chain(value, [x], [force], {(0, 0): (outer.square() - 2 * force) * inverse})
    near, far = x.clamp(max=_SERIES_BELOW), x.clamp(min=_SERIES_BELOW)
    return torch.where(x < _SERIES_BELOW, _series(near), (far - far.log1p()) / far)


def potential_in_log_radius(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Phi and its two derivatives in ln x, of which the first is the circular speed squared.

    They take a third of the work of `potential` alone, but are exact only to rounding in 1, and
    not in their own size. That is all that an energy needs.
    """
    value, inner = (x - x.log1p()) / x, x / (x + 1.0)
    return value, inner - value, torch.addcmul(value, inner, inner, value=-1.0)


def mass_profile(x: Tensor) -> Tensor:
    """ln(1 + x) - x / (1 + x): the mass inside x, in units of r_s v_s^2 / G."""
    return x * (x / (1 + x) - potential(x))


def circular_speed2(x: Tensor) -> Tensor:
    """The square of the circular speed."""
    return x / (1 + x) - potential(x)


def shell_mass(x: Tensor) -> Tensor:
    """The derivative of `mass_profile`."""
    return x / (1 + x) ** 2


def first_difference(a: Tensor, b: Tensor) -> Tensor:
    """(q(b) - q(a)) / (b - a) for q = x ln(1 + x), which is x^2 (1 - Phi)."""
    step = ((b - a) / (1 + a)).clamp(min=torch.finfo(b.dtype).tiny)
    return b.log1p() + a / (1 + a) * step.log1p() / step


def second_difference(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """The second divided difference of the same q."""
    close = c - a < torch.finfo(c.dtype).eps ** (1 / 3) * c
    quotient = (first_difference(b, c) - first_difference(a, b)) / (c - a).masked_fill(close, 1)
    centre = (a + b + c) / 3
    return torch.where(close, (2 + centre) / (2 * (1 + centre) ** 2), quotient)


def log_r200(lg_m200: Tensor, cosmology: Cosmology) -> Tensor:
    """ln(R200 / kpc), inside which the mean density is 200 times the critical one."""
    return lg_m200 * (LN10 / 3) - log(100 * cosmology.hubble_rate**2 / G) / 3


def log_scales(lg_m200: Tensor, lg_c: Tensor, cosmology: Cosmology) -> tuple[Tensor, Tensor]:
    """ln(r_s / kpc) and ln(v_s / (km/s)), where v_s^2 = 4 pi G rho_s r_s^2."""
    log_radius, log_c = log_r200(lg_m200, cosmology), lg_c * LN10
    log_v200 = log_radius + log(10 * cosmology.hubble_rate)
    return log_radius - log_c, log_v200 - log_circular_speed(log_c)


def scales(lg_m200: Tensor, lg_c: Tensor, cosmology: Cosmology) -> tuple[Tensor, Tensor]:
    """r_s in kpc and v_s in km/s."""
    log_r_s, log_v_s = log_scales(lg_m200, lg_c, cosmology)
    return log_r_s.exp(), log_v_s.exp()


def mass_and_concentration(r_s: Tensor, v_s: Tensor, cosmology: Cosmology) -> tuple[Tensor, Tensor]:
    """The inverse of `scales`: lg M200 and lg c."""
    target = 2 * (10 * cosmology.hubble_rate * r_s / v_s).log()
    log_c = torch.full_like(target, 2.0)
    for _ in range(12):  # Newton's method on ln(m(c) / c^3), which is concave and falling
        c = log_c.exp()
        mass = mass_profile(c)
        log_c = log_c - (mass.log() - 3 * log_c - target) / ((c / (1 + c)) ** 2 / mass - 3)
    return (r_s * v_s**2 / G * mass_profile(log_c.exp())).log10(), log_c / LN10


def log_circular_speed(log_x: Tensor) -> Tensor:
    """ln of the circular speed at ln x."""
    x = value_of(log_x).exp()
    outer = x + 1.0
    inner = x / outer
    speed2 = inner - (x - x.log1p()) / x
    if not is_jet(log_x):
        return speed2.log() * 0.5
    # ln M(<x) has this slope in ln x.
    slope = inner / outer / speed2
    curvature = slope * (outer.reciprocal().sub(slope, alpha=0.5))
    return chain(speed2.log() * 0.5, [log_x], [slope * 0.5 - 0.5], {(0, 0): curvature})


def _series(x: Tensor) -> Tensor:
    """x / 2 - x^2 / 3 + ... + x^7 / 8."""
    total = x * 0.125
    for k in range(7, 1, -1):
        total = (total + (-1) ** k / k) * x
    return total
