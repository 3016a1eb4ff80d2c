"""`torchhalo mock`."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Option

from torchhalo.cli import options as shared
from torchhalo.cli.options import SelectionOptions, flattened
from torchhalo.cli.output import say
from torchhalo.errors import InputError


@flattened
def mock(
    *,
    output: Annotated[
        Path, Option(metavar="FILE", help="The table to write: .ecsv, .csv, .fits or .h5.")
    ],
    m200: Annotated[float, Option("--m200", metavar="MSUN", help="The halos' mass.")] = 1e12,
    c: Annotated[
        float | None, Option("--c", help="By default it is drawn from the template's relation.")
    ] = None,
    tracers: Annotated[int, Option(metavar="N", min=1, help="Tracers of each halo.")] = 40,
    halos: Annotated[int, Option(min=1, max=10_000_000, help="Several get a column `halo`.")] = 1,
    observables: Annotated[
        str, Option(metavar="full|v_r|v_t|v_tot|r|heliocentric|projected", help="What is observed.")
    ] = "full",
    template: shared.TemplateName = "elvis",
    selection: SelectionOptions,
    distance_error: Annotated[float, Option(metavar="FRACTION", help="Heliocentric only.")] = 0.0,
    velocity_error: Annotated[float, Option(metavar="KM/S", help="Of v_los.")] = 0.0,
    pm_error: Annotated[float, Option(metavar="MAS/YR", help="Heliocentric only.")] = 0.0,
    interloper_fraction: Annotated[float, Option(help="Projected only, with --vmax.")] = 0.0,
    departures: Annotated[
        bool,
        Option("--departures", help="Draw each halo's kind of tracer and its departures too."),
    ] = False,
    h0: shared.H0 = 70.0,
    redshift: shared.Redshift = 0.0,
    omega_m: shared.OmegaM = 0.3,
    seed: shared.Seed = 0,
) -> None:
    """Draw a catalogue from a template.

    The default window is 0.15-1 R200, or 40-280 kpc for a heliocentric catalogue.
    """
    import torch

    import torchhalo as th
    from torchhalo.data.schema import unit_of
    from torchhalo.data.tables.write import check_table_path, write_table
    from torchhalo.observe.selection.windows import HELIOCENTRIC_WINDOW

    check_table_path(output)
    if not (1e8 <= m200 <= 1e17 and (c is None or 1 <= c <= 100)):
        raise InputError("--m200 must lie between 1e8 and 1e17 Msun, and --c between 1 and 100.")
    lg_m200 = torch.full((halos,), math.log10(m200), dtype=torch.float64)
    r200 = float(th.Halo(lg_m200, lg_m200, th.Cosmology(h0, redshift, omega_m)).r200[0])
    usual = (
        HELIOCENTRIC_WINDOW if observables == "heliocentric" else (round(0.15 * r200), round(r200))
    )
    rmin, rmax = (
        own if own is not None else x
        for own, x in zip((selection.rmin, selection.rmax), usual, strict=True)
    )
    parts = replace(selection, rmin=rmin, rmax=rmax).parts()
    drawn = th.mock_tracers(
        th.HaloModel(template, parts, h0=h0, redshift=redshift, omega_m=omega_m),
        lg_m200,
        c and math.log10(c),
        n_tracers=tracers,
        observables=observables,
        errors=th.MockErrors(distance_error, velocity_error, pm_error),
        interloper_fraction=interloper_fraction,
        seed=seed,
        departures=departures,
    )
    columns = ({"halo": drawn.halo} if halos > 1 else {}) | drawn.columns
    if observables != "heliocentric":  # so that `fit` needs no flags for the window
        columns |= {"rmin": drawn.get("rmin", rmin), "rmax": drawn.get("rmax", rmax)}
    meta = {
        "m200": m200,
        "c": c,
        "h0": h0,
        "redshift": redshift,
        "template": template,
        "seed": seed,
    }
    write_table(output, columns, units={name: unit_of(name) for name in columns}, meta=meta)
    say(f"Wrote {len(drawn):,} tracers of {halos:,} halo(s) at {rmin:g}-{rmax:g} kpc to {output}")
