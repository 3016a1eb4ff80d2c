"""A fit in words: what `torchhalo fit` prints, and `Fit.summary` returns."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchhalo.errors import some
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.nodes.face_value import Kind
from torchhalo.observe.selection.windows import Flag
from torchhalo.results.report import adopted, anisotropy, masses
from torchhalo.results.report.flags import flags_of
from torchhalo.results.report.records import records
from torchhalo.templates.departures import NAMES as DEPARTURES
from torchhalo.templates.free import FREE
from torchhalo.text import Text, table

if TYPE_CHECKING:
    from torchhalo.results.fit import Fit
    from torchhalo.results.grid import PosteriorGrid

_KINDS = {
    Kind.FULL: "with full velocities",
    Kind.V_R: "with v_r only",
    Kind.V_T: "with v_t only",
    Kind.V_TOT: "with v_tot only",
    Kind.V_LOS: "with v_los only",
    Kind.PROPER_MOTION: "with proper motions only",
    Kind.POSITION: "with positions only",
}
_ROUND_RADII = [step * 10.0**power for power in range(-3, 5) for step in (1, 2, 5)]
_MOST_HALOS = 50


def describe(fit: "Fit", grid: "PosteriorGrid | None", radii: Sequence[float] | None) -> Text:
    tables = fit.settings.get("tables", ())  # which old files lack
    sections = [_data(fit, k, one) for k, one in enumerate(tables)]
    sections.append("Model\n" + table(_model(fit, {one["frame"] for one in tables}), "  "))
    if fit.labels is None:
        sections += [_result(fit, grid), *masses.definitions_section(fit), _profile(fit, radii)]
    else:
        sections.append(_batch(fit, grid, radii))
    return Text("\n\n".join([*sections, "\n".join(_systematics(fit, tables))]))


def _data(fit: "Fit", population: int, read: Mapping[str, Any]) -> str:
    kind, flags, window = fit.tracer_kind, fit.tracer_flags, fit.window[..., population, :]
    if fit.tracer_population is not None:
        kind, flags = (x[fit.tracer_population == population] for x in (kind, flags))
    cut, with_lmc = kind == Kind.CUT, int((flags & Flag.LMC_MEMBER > 0).sum())
    counts = [f"{n:,} {text}" for k, text in _KINDS.items() if (n := int((kind == k).sum()))]
    limits = f"{_span(window[..., 0])} to {_span(window[..., 1])} kpc"
    if read["frame"] == "projected" and window[..., 2].nan_to_num().max() < 1e5:
        limits += f", |v_los| up to {_span(window[..., 2])} km/s"
    if {"rmin", "rmax"} & set(read["roles"]):
        limits += ", within each row's own limits"
    columns = [
        (role if role == name else f"{role} = {name}") + (f" [{unit}]" if unit else "")
        for role, name, unit in read["columns"] or [(role, role, "") for role in read["roles"]]
    ]
    rows = [("columns", ", ".join(columns[k : k + 3])) for k in range(0, len(columns), 3)]
    rows = [rows[0], *(("", text) for _, text in rows[1:])]
    rows += [("note", note) for note in read["notes"]]
    rows += [("note", "pmra is taken to include cos(dec)")] * ("pmra" in read["roles"])
    rows.append(
        ("window", f"{limits}; it cuts {int(cut.sum()) - with_lmc:,} of {len(kind):,} rows")
    )
    if with_lmc:
        names = f": {some(read['with_lmc'], 12)}" * (len(read["with_lmc"]) == with_lmc)
        rows.append(("left out", f"{with_lmc:,} that fell in with the LMC{names}"))
    if count := int((flags & Flag.OUTLIER > 0).sum()):
        names = f": {some(read['outliers'], 12)}" * (len(read.get("outliers", ())) == count)
        rows.append(("outliers", f"{count:,} with next to no say in the fit{names}"))
    rows.append(("used", f"{int((~cut).sum()):,}: {', '.join(counts)}"))
    source = fit.settings["sources"][population] or "tracers"
    return f"Data: {source} ({read['frame']})\n" + table(rows, "  ")


def _model(fit: "Fit", frames: set[str]) -> Iterator[tuple[str, str]]:
    settings = fit.settings
    for k, selections in enumerate(settings["selections"]):
        automatic = "tables" in settings and settings["tables"][k]["automatic"]
        yield from adopted.template_rows(fit, k, automatic)
        yield from (("selection", text) for text in selections if "Window" not in text)
    yield from adopted.steady_rows(fit)
    yield from masses.model_rows(fit)
    yield "prior", "; ".join(settings["priors"]) or "flat in lg M and lg c"
    redshift = fit.params.new_ones(fit.n_tracers.numel()) * fit.cosmology.redshift
    yield (
        "cosmology",
        f"H0 = {fit.cosmology.h0:g}, z = {_span(redshift[fit.n_tracers.view(-1) > 0])}",
    )
    if "heliocentric" in frames:
        sun = settings["sun"]
        velocity = ", ".join(f"{v:g}" for v in sun["velocity"])
        place = f"R0 = {sun['distance']:g} kpc, z = {sun['height']:g} kpc"
        yield "Sun", f"{place}, v = ({velocity}) km/s"
    if "projected" in frames:
        limited = [one for one in fit.templates if settings["depth"] or one.kind != "free"]
        depths = sorted({settings["depth"] or one.info.depth for one in limited})
        reach = " or ".join(f"{depth:.2f}" for depth in depths)
        yield "depth", f"{reach} R200 each way along the line of sight" if depths else "any"
    yield from settings.get("effects", ())


def _result(fit: "Fit", grid: "PosteriorGrid | None") -> str:
    lines = [("", "best", "statistical", "total", *["exact 68%"] * (grid is not None))]
    totals = {"lg_m200": fit.lg_m200_err_total, "lg_c": fit.lg_c_err_total}
    (record,) = fit.to_records()
    # Departures mean little one by one, and an adapted DF is described in words.
    hidden = [name for name in fit.marginalized if not name.startswith((*DEPARTURES, "tilt"))]
    hidden = [x for x in hidden if not (x.startswith("centre_") and fit._all_free)]
    for name in (*fit.names, *(name for name in hidden if f"{name}_err" in hidden)):
        value, error = (
            math.nan if x is None else x for x in map(record.get, (name, f"{name}_err"))
        )
        total = f"+-{totals[name]:.3f}" if name in totals and fit.scatter else ""
        line = (name, f"{value:.3f}", f"+-{error:.3f}", total)
        if grid is not None:
            ends = grid.interval(name) if name in totals else None
            lines.append((*line, f"{ends.low:.3f} to {ends.high:.3f}" if ends else ""))
        else:
            lines.append(line)
    power, factor = math.floor(fit.lg_m200), 10 ** float(fit.lg_m200_err_total)
    mass = float(fit.m200) / 10**power
    errors = (
        f" (+{mass * (factor - 1):.2f}, -{mass * (1 - 1 / factor):.2f})"
        if math.isfinite(factor)
        else ""
    )
    status = ", ".join(fit.flags)
    return (
        masses.measured_mass(fit) + f"M200 = {mass:.2f}{errors} x 1e{power} Msun, "
        f"c = {fit.c:.1f}, R200 = {fit.halo.r200:.0f} kpc"
        + (f"   [{status}]" if status else "")
        + _beside_lmc(fit, record)
        + _if_steady(fit)
        + f"\n{table(lines, '  ')}"
    )


def _if_steady(fit: "Fit") -> str:
    if not fit._has_other_reading.any():
        return ""
    assert fit.lg_m200_steady is not None
    return (
        "\nIf the tracers are a mere steady state, as stars and clusters are, and none were missed:"
        f"\nM200 = {10**fit.lg_m200_steady:.2e} Msun, or lg_m200 = {fit.lg_m200_steady:.3f} "
        f"+-{fit.lg_m200_steady_err:.3f}. If you know so, use --template steady."
    )


def _beside_lmc(fit: "Fit", record: Mapping[str, Any]) -> str:
    if "lmc" not in fit.settings:
        return ""
    mass = fit.settings["lmc"]["mass"]
    mass, how = (10 ** record["lg_m_lmc"], "fitted") if mass == "fit" else (mass, "assumed")
    return (
        f"\nThis is the Galaxy alone. The LMC has a further {mass / 1e11:.2f} x 1e11 Msun ({how})."
    )


def _profile(fit: "Fit", radii: Sequence[float] | None) -> str:
    inner, outer = float(fit.window[..., 0].min()), float(fit.window[..., 1].max())
    outer = min(outer, 4 * fit.df._mean_radius)  # a window may run far past its tracers
    radii = radii or [r for r in _ROUND_RADII if inner <= r <= outer][-4:] or [outer]
    return "\n\n".join([masses.profile_section(fit, radii), *anisotropy.sections(fit, radii)])


def _batch(fit: "Fit", grid: "PosteriorGrid | None", radii: Sequence[float] | None) -> str:
    found = records(fit, grid, radii, with_anisotropy=False)
    wanted = "lg_m200", "lg_m200_err_total", "lg_m200_lo", "lg_m200_hi", "lg_c", "lg_c_err_total"
    # Most groups of a catalogue are too poor to weigh, and would crowd out the rest.
    shown = sorted(found, key=lambda one: len(found) > _MOST_HALOS and not one.get("measured"))
    wanted += ("lg_m200_steady",) * bool(fit._has_other_reading.any())  # type: ignore[assignment]
    keys = [key for key in (*wanted, *masses.batch_keys(fit)) if key in found[0]]
    enclosed = [f"M(<{row['r']:g})" for row in found[0].get("enclosed_mass", ())]
    rows = [
        (
            record["halo"],
            record["n_tracers"],
            *("-" if record[key] is None else f"{record[key]:.3f}" for key in keys),
            *(f"{row['mass'] or math.nan:.2e}" for row in record.get("enclosed_mass", ())),
            ", ".join(flags_of(record)),
        )
        for record in shown[:_MOST_HALOS]
    ]
    text = f"{len(found):,} halos\n" + table(
        [("halo", "n_tracers", *keys, *enclosed, ""), *rows], "  "
    )
    rest = len(found) - _MOST_HALOS
    return text + f"\n  and {rest:,} more; --output, --json or to_table() gives all." * (rest > 0)


def _systematics(fit: "Fit", tables: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    if fit.scatter is None:
        yield "The template has no calibrated halo-to-halo scatter, so all errors are statistical."
    elif fit.added_covariance is not None:
        yield "Total errors include the scatter among halos that no data can show."
    elif fit.halo_scatter is not None:
        ends = dict.fromkeys(f"{x:.3f}" for x in fit.halo_scatter[..., 0].aminmax())
        yield (f"Total errors add {' to '.join(ends)} dex in mass, for the scatter among halos.")
    else:
        yield f"Total errors add a halo-to-halo scatter of {fit.scatter.lg_m200:.3f} dex in mass."
    lacks_mstar = any(x["frame"] != "projected" and "mstar" not in x["roles"] for x in tables)
    free = fit.freedom is not None and bool((fit.freedom == Freedom.FREE).any())
    for info in (template.info for template in dict.fromkeys([*fit.templates, *[FREE] * free])):
        for simulation, shift in info.shifts.items():
            yield f"Not included: {info.name} is off by {shift:+.2f} dex on {simulation} halos."
        if info.mstar_response and lacks_mstar:
            yield "Without a column mstar, bright galaxies can give a mass 0.1 dex too low."


def _span(values: Tensor) -> str:
    known = values[values.isfinite()]
    low, high = (f"{float(end):.5g}" for end in known.aminmax()) if len(known) else ("-", "-")
    return low if low == high else f"({low}-{high})"
