"""A fit as the records that `--json` prints."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchhalo.results.report import anisotropy, masses

if TYPE_CHECKING:
    from torchhalo.results.fit import Fit
    from torchhalo.results.grid import PosteriorGrid


def records(
    fit: "Fit",
    grid: "PosteriorGrid | None",
    radii: Sequence[float] | None,
    with_anisotropy: bool = True,
) -> list[dict[str, Any]]:
    found = fit.to_records()
    extra: dict[str, Tensor] = {}
    for name in ("lg_m200", "lg_c") if grid else ():
        assert grid is not None
        extra |= zip(
            (f"{name}_lo", f"{name}_median", f"{name}_hi"), grid.interval(name), strict=True
        )
    for name, values in extra.items():
        for record, value in zip(found, values.flatten().tolist(), strict=True):
            record[name] = finite_or_none(value)
    if radii:
        profiles = {"enclosed_mass": masses.profile_columns(fit, radii)}
        profiles |= anisotropy.profiles(fit, radii) if with_anisotropy else {}
        for key, tensors in profiles.items():
            columns = {name: x.tolist() for name, x in tensors.items()}
            for halo, record in enumerate(found):
                record[key] = [
                    {"r": finite_or_none(r)}
                    | {name: finite_or_none(x[halo][k]) for name, x in columns.items()}
                    for k, r in enumerate(radii)
                ]
    return found


def finite_or_none(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
