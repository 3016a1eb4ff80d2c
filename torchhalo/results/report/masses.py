"""What a report says of baryons, profiles and mass definitions."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from torchhalo.inference.checks.measured import WIDEST_ERROR
from torchhalo.text import table

if TYPE_CHECKING:
    from torchhalo.results.fit import Fit

_CENTRAL = 0.15  # of R200: tracers whose mean radius is below this say little of M200


def model_rows(fit: "Fit") -> Iterator[tuple[str, str]]:
    if fit.mass_model.is_bare_nfw:
        return
    yield "profile", repr(fit.profile).removesuffix("()")
    if fit.baryons is not None:
        yield "baryons", f"{fit.baryons.name}: {fit.baryons.mass[-1]:.2e} Msun, taken as exact"
        yield from [
            ("", "the halo contracts about them (Cautun et al. 2020)")
        ] * fit.baryons.contract
        yield (
            "",
            "M200, R200 and c are the halo's alone; M200c, M(<r) and v_circ include the baryons",
        )


def is_central(fit: "Fit") -> bool:
    """Whether one halo's M200 lies far beyond its tracers."""
    return fit.df._mean_radius < _CENTRAL * float(fit.halo.r200.detach())


def measured_mass(fit: "Fit") -> str:
    """Lines to lead with for central tracers: M(<r) at the radius where it is best known."""
    if not is_central(fit):
        return ""
    mean = fit.df._mean_radius
    inner, outer = float(fit.window[..., 0].min()), float(fit.window[..., 1].max())
    trials = (mean * 2 ** (step / 4) for step in range(-6, 7))
    radii = [float(f"{r:.2g}") for r in trials if inner <= r <= outer] or [mean]
    band = fit.enclosed_mass_band(radii, total=True)
    widths = band.high / band.low
    best = int(widths.argmin()) if widths.isfinite().all() else len(radii) // 2
    power = math.floor(math.log10(band.centre[best]))
    low, mass, high = (float(x[best]) / 10**power for x in band)
    errors = f" (+{high - mass:.2f}, -{mass - low:.2f})" * math.isfinite(high)
    known = widths[best].log10() < WIDEST_ERROR  # "not measured" then concerns M200 alone
    flags = [flag for flag in fit.flags if not (known and flag == "not measured")]
    status = f"   [{', '.join(flags)}]" * bool(flags)
    return (
        f"M(<{radii[best]:g} kpc) = {mass:.2f}{errors} x 1e{power} Msun{status}\n"
        f"The tracers constrain this mass best. Their mean radius is {mean:.3g} kpc, so M200 is "
        "an extrapolation:\n"
    )


def batch_keys(fit: "Fit") -> list[str]:
    """What a batch's table shows of the mass model."""
    shape = [own.name + end for own in fit.profile.parameters for end in ("", "_err")]
    ends = "", "_err_total"
    return shape + [f"lg_m{name}{end}" for name in fit.definitions for end in ends]


def definitions_section(fit: "Fit") -> list[str]:
    """The other masses of one halo, as a section of the report if there are any."""
    rows = [("", "best", "statistical", "total")]
    for name in fit.definitions:
        values = [float(x) for x in fit.mass(name)]
        labels = (f"lg_m{name}", 3), (f"lg_c{name}", 3), (f"r{name} [kpc]", 1)
        for k, (label, digits) in enumerate(labels):
            best, error, total = (f"{x:.{digits}f}" for x in values[3 * k : 3 * k + 3])
            rows.append((label, best, f"+-{error}", f"+-{total}" if fit.scatter else ""))
    title = "Mass definitions" + ", baryons included" * (fit.baryons is not None)
    return [f"{title}\n{table(rows, '  ')}"] * bool(fit.definitions)


def profile_columns(fit: "Fit", radii: Sequence[float]) -> dict[str, Any]:
    """M(<r) and the circular velocity, with their parts if there are two, as [halos, radii]."""
    columns: dict[str, Any] = {}
    bands = ("", "mass", fit.enclosed_mass_band), ("v_circ_", "v_circ", fit.circular_velocity_band)
    for start, name, band in bands:
        columns |= zip((f"{start}lo", name, f"{start}hi"), band(radii), strict=True)
        low, _, high = band(radii, total=True)
        columns |= {f"{start}lo_total": low, f"{start}hi_total": high}
    if fit.baryons is not None:
        for part in ("halo", "baryons"):
            columns[f"mass_{part}"] = fit.enclosed_mass(radii, part)
            columns[f"v_circ_{part}"] = fit.circular_velocity(radii, part)
    return {name: values.reshape(-1, len(radii)) for name, values in columns.items()}


def profile_section(fit: "Fit", radii: Sequence[float]) -> str:
    columns = profile_columns(fit, radii) | {"rho": fit.density(radii)[None]}
    interval = f"{fit.error_kind} 68%"
    layout = {"M(<r) [Msun]": "{mass:.2e}", interval: "{lo_total:.2e} to {hi_total:.2e}"}
    layout |= {"v_circ [km/s]": "{v_circ:.1f}"}
    layout |= {f"{interval} ": "{v_circ_lo_total:.1f} to {v_circ_hi_total:.1f}"}
    layout |= {"rho [Msun/kpc^3]": "{rho:.2e}"}
    parts = {"M halo": "{mass_halo:.2e}", "M baryons": "{mass_baryons:.2e}"}
    parts |= {"v_circ halo": "{v_circ_halo:.1f}", "v_circ baryons": "{v_circ_baryons:.1f}"}

    def section(title: str, cells: dict[str, str]) -> str:
        rows = [("r [kpc]", *cells)]
        for k, r in enumerate(radii):
            values = {name: float(column[0, k]) for name, column in columns.items()}
            rows.append((f"{r:g}", *(cell.format(**values) for cell in cells.values())))
        return f"{title}\n{table(rows, '  ')}"

    text = section("Profile", layout)
    return text if fit.baryons is None else f"{text}\n\n{section('Its parts', parts)}"
