"""An NFW halo in physical units."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from torchhalo.physics import nfw
from torchhalo.physics.cosmology import Cosmology, G


@dataclass(frozen=True)
class Halo:
    """Halos of mass 10^`lg_m200` Msun and concentration 10^`lg_c`. Radii broadcast with them."""

    lg_m200: Tensor
    lg_c: Tensor
    cosmology: Cosmology = field(default_factory=Cosmology)

    @property
    def r200(self) -> Tensor:
        """In kpc."""
        return nfw.log_r200(self.lg_m200, self.cosmology).exp()

    @property
    def scales(self) -> tuple[Tensor, Tensor]:
        """r_s in kpc and v_s in km/s."""
        return nfw.scales(self.lg_m200, self.lg_c, self.cosmology)

    def enclosed_mass(self, r: Tensor | float) -> Tensor:
        """M(<r) in Msun, for r in kpc."""
        r_s, v_s = self.scales
        return r_s * v_s**2 / G * nfw.mass_profile(r / r_s)

    def density(self, r: Tensor | float) -> Tensor:
        """rho(r) in Msun / kpc^3, for r in kpc."""
        r_s, v_s = self.scales
        x = r / r_s
        return (v_s / r_s) ** 2 / (4 * math.pi * G) / (x * (1 + x) ** 2)
