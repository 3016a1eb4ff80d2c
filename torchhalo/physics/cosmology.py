"""The background universe, which fixes what M200 means."""

import math
from dataclasses import dataclass

from torchhalo.errors import InputError

G = 4.300917270e-6  # kpc (km/s)^2 / Msun


@dataclass(frozen=True)
class Cosmology:
    """A flat Lambda-CDM universe, with `h0` in km/s/Mpc, seen at the halo's redshift."""

    h0: float = 70.0
    redshift: float = 0.0
    omega_m: float = 0.3

    def __post_init__(self) -> None:
        if not 10 <= self.h0 <= 200:
            raise InputError(f"h0 is {self.h0:g}; give it in km/s/Mpc, such as 70.")
        if not 0 <= self.redshift <= 30:
            raise InputError(f"redshift is {self.redshift:g}; it must lie between 0 and 30.")
        if not 0 < self.omega_m <= 1:
            raise InputError(f"omega_m is {self.omega_m:g}; it must lie between 0 and 1.")

    @property
    def hubble_rate(self) -> float:
        """H(z) in km/s/kpc."""
        return self.h0 / 1000 * math.sqrt(self.omega_m * ((1 + self.redshift) ** 3 - 1) + 1)

    @property
    def critical_density(self) -> float:
        """In Msun / kpc^3."""
        return 3 * self.hubble_rate**2 / (8 * math.pi * G)
