"""The cosmology that a model was given, and the redshift that its tracers bring."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torchhalo.data.tracers import Tracers, host_redshift
from torchhalo.errors import InputError
from torchhalo.observe.population import Options
from torchhalo.physics.cosmology import Cosmology, as_cosmology


@dataclass(frozen=True)
class Universe:
    cosmology: Cosmology
    told_redshift: bool  # if not, the tracers' host gives it

    @classmethod
    def of(cls, cosmology: Any, h0: Any, redshift: Any, omega_m: Any) -> "Universe":
        parts: dict[str, Any] = {"h0": h0, "omega_m": omega_m}
        parts = {name: value for name, value in parts.items() if value is not None}
        if cosmology is not None and parts:
            raise InputError(f"give `cosmology` or `{next(iter(parts))}`, but not both.")
        found = as_cosmology(Cosmology(**parts) if cosmology is None else cosmology, redshift)
        return cls(found, redshift is not None or found.per_halo or found.redshift != 0)

    def options_for(self, tables: Sequence[Tracers], options: Options) -> Options:
        own = self.cosmology
        if own.per_halo:
            return options
        redshift = host_redshift(tables, own.redshift if self.told_redshift else None)
        mass_model = replace(options.mass_model, cosmology=replace(own, redshift=redshift))
        return options if redshift == own.redshift else replace(options, mass_model=mass_model)
