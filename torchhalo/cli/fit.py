"""`torchhalo fit`."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from torchhalo.cli import options as shared
from torchhalo.cli.catalogue import CatalogueOptions
from torchhalo.cli.mass_model import MassOptions
from torchhalo.cli.options import SelectionOptions, flattened, pairs, switch
from torchhalo.cli.output import print_json, say, warnings_last
from torchhalo.cli.startup import import_quickly
from torchhalo.cli.together import fit_together
from torchhalo.errors import InputError
from torchhalo.processes import is_first_process

if TYPE_CHECKING:
    from torchhalo.data.sun import Sun
    from torchhalo.data.tracers import Tracers
    from torchhalo.model import HaloModel
    from torchhalo.observe.population import Population

Vector = tuple[float, float, float]


@dataclass(frozen=True)
class ModelOptions:
    prior: shared.Priors = None
    h0: shared.H0 = 70.0
    redshift: shared.Redshift = 0.0
    omega_m: shared.OmegaM = 0.3
    enclosed_mass: Annotated[
        Vector | None,
        Option(metavar="KPC MSUN ERROR", help="An independent measurement of M(<r), as a prior."),
    ] = None
    moving_centre: shared.MovingCentre = None
    centre_velocity: Annotated[
        Vector, Option(metavar="VX VY VZ", help="The mean of that prior.")
    ] = (0, 0, 0)
    lmc: Annotated[
        str | None,
        Option(metavar="MSUN|fit", help="Undo the passage of an LMC of this mass, such as 1.5e11."),
    ] = None
    temper_clumps: shared.TemperClumps = False
    rigid: shared.Rigid = False
    pm_floor: Annotated[
        float, Option(metavar="MAS/YR", help="Added in quadrature to proper-motion errors.")
    ] = 0.0
    sun_distance: Annotated[float, Option(metavar="KPC", help="From the Galactic centre.")] = 8.2
    sun_height: Annotated[float, Option(metavar="KPC", help="Above the plane.")] = 0.025
    sun_velocity: Annotated[Vector, Option(metavar="VX VY VZ", help="In km/s.")] = (10, 248, 7)
    interlopers: Annotated[
        bool, Option(help="Fit a fraction of unrelated galaxies in a projected table.")
    ] = True
    depth: Annotated[
        float | None, Option(metavar="R200", help="How far members reach along the line of sight.")
    ] = None
    host_velocity_error: Annotated[
        float | None,
        Option(metavar="KM/S", help="How well a projected host's velocity is known; 0 fixes it."),
    ] = None
    pivot: Annotated[
        float | None,
        Option(help="The host property at which M200 is quoted; by default its median."),
    ] = None
    draws: Annotated[int, Option(help="Draws for each tracer's measurement errors.")] = 1024
    seed: shared.Seed = 0
    device: shared.Device = "cpu"
    float32: Annotated[bool, switch("--float32", "Compute in single precision.")] = False

    @cached_property  # so that it warns once
    def sun(self) -> "Sun":
        from torchhalo.data.sun import Sun

        return Sun(self.sun_distance, self.sun_height, self.sun_velocity)

    def build(self, populations: "list[Population]", first: "Tracers", **more: Any) -> "HaloModel":
        import torch

        import torchhalo as th

        priors: list[Any] = list(self.prior or ["mc"])
        priors += [th.EnclosedMass(*self.enclosed_mass)] if self.enclosed_mass else []
        centre, power_law = None, None
        if self.moving_centre is not None:
            centre = th.MovingCentre(self.moving_centre, self.centre_velocity)
        elif any(self.centre_velocity):
            raise InputError("--centre-velocity needs --moving-centre, the width of its prior.")
        if "host_property" in first:
            median = float(first["host_property"].median())
            power_law = th.PowerLaw(median if self.pivot is None else self.pivot)
        elif self.pivot is not None:
            raise InputError("--pivot needs --host-property.")
        model = th.HaloModel(
            populations=populations,
            prior=priors,
            centre=centre,
            temper_clumps=self.temper_clumps,
            power_law=power_law,
            effects=[] if self.lmc is None else [th.LMC(_number_or_word(self.lmc))],
            sun=self.sun,
            rigid=self.rigid,
            pm_error_floor=self.pm_floor,
            host_velocity_error=self.host_velocity_error,
            **more,
            **{
                k: getattr(self, k)
                for k in ("h0", "redshift", "omega_m", "draws", "seed", "interlopers", "depth")
            },
        )
        return model.to(self.device, torch.float32 if self.float32 else torch.float64)


@flattened
@warnings_last()
def fit(
    catalogue: Annotated[
        str, Argument(help="A table of tracers, or milky-way for the built-in one.")
    ],
    *,
    template: Annotated[
        str,
        Option(
            metavar="NAME|FILE|steady|free",
            help="By default, the best shipped one for each halo: see `torchhalo templates`. "
            "For stars and clusters: steady, or free, which assumes least.",
            show_default=False,
        ),
    ] = "auto",
    selection: SelectionOptions,
    settings: ModelOptions,
    masses: MassOptions,
    reading: CatalogueOptions,
    photometry: Annotated[
        str | None,
        Option(
            metavar="FILE",
            help="A complete list of the tracers' positions on the sky, which sets their density. "
            "Those with velocities may then have been chosen by radius.",
        ),
    ] = None,
    population: Annotated[
        list[str] | None,
        Option(
            metavar="FILE[,KEY=VALUE...]",
            help="More tracers, with their own template, rmin, rmax, vmax, survey, where or "
            "completeness=unknown.",
        ),
    ] = None,
    radius: Annotated[
        list[float] | None, Option(metavar="KPC", help="Report M(<r) and the anisotropy here.")
    ] = None,
    grid: Annotated[
        bool, switch("--grid", "Also give intervals from the exact posterior.")
    ] = False,
    compile: Annotated[
        bool, switch("--compile", "Use torch.compile; it pays for millions of halos.")
    ] = False,
    as_json: shared.Json = False,
    output: Annotated[
        Path | None, Option(metavar="FILE", help="Save the fit: .ecsv, .csv, .fits or .h5.")
    ] = None,
    tracer_output: Annotated[
        Path | None,
        Option(metavar="FILE", help="Save each tracer's kinematics, orbit, pull and membership."),
    ] = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Save a figure: .png, .pdf or .svg.")
    ] = None,
) -> None:
    """Weigh the halo, or the halos, of a table of tracers."""
    import_quickly("torchhalo.model", "torchhalo.data.catalogues.read", "astropy.table")
    import torchhalo as th
    from torchhalo.data.tables.write import check_table_path
    from torchhalo.results.report.records import records
    from torchhalo.results.storage import check_fit_path, save_table

    specs = [
        (catalogue, template, selection, reading),
        *(_population(text, template, reading) for text in population or ()),
    ]
    if output is not None:
        check_fit_path(output)
    if tracer_output is not None:
        check_table_path(tracer_output)
    if plot is not None:
        from torchhalo.plots.style import check_figure_path, save_figure

        check_figure_path(plot)

    if not all(r > 0 for r in radius or ()):
        raise InputError("--radius must be positive, in kpc.")
    definitions = masses.definitions()
    populations = [th.Population(name, own.parts()) for _, name, own, _ in specs]
    cosmology = th.Cosmology(settings.h0, settings.redshift, settings.omega_m)
    tables = [reader.read(file, cosmology, settings.sun, own) for file, _, own, reader in specs]
    if photometry is not None:
        positions = reading.for_positions().read(photometry, cosmology, settings.sun, selection)
        tables[0] = th.with_photometry(tables[0], positions)
    model = settings.build(populations, tables[0], **masses.arguments(cosmology))
    model, result = fit_together(model, tables, settings.device, compile)
    if not is_first_process():
        return
    result = result.with_masses(*definitions)
    posterior = model.posterior_grid(tables, fit=result) if grid else None

    if as_json:
        print_json(records(result, posterior, radius))
    else:
        say(result.summary(radii=radius or None, grid=posterior))
    if output is not None:
        th.save_fit(result, output)
    if tracer_output is not None:
        save_table(model.tracer_posteriors(tables, result).to_table(), tracer_output)
    if plot is not None:
        save_figure(th.plot_fit(model, tables, result, posterior), plot)


def _number_or_word(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text


def _population(
    text: str, template: str, reading: CatalogueOptions
) -> tuple[str, str, SelectionOptions, CatalogueOptions]:
    source, *rest = text.split(",")
    given = pairs(rest, "--population")
    name, survey = given.pop("template", template), given.pop("survey", None)
    completeness, where = given.pop("completeness", None), given.pop("where", None)
    reading = replace(reading, exclude=None, where=[where] if where else None, table=None)
    try:
        limits = [
            float(given.pop(key)) if key in given else None for key in ("rmin", "rmax", "vmax")
        ]
    except ValueError as error:
        raise InputError(f"--population {text}: rmin, rmax and vmax must be numbers.") from error
    if given:
        keys = "template, rmin, rmax, vmax, survey, completeness and where"
        raise InputError(f"--population {text}: it takes {keys}.")
    return (
        source,
        name,
        SelectionOptions(limits[0], limits[1], limits[2], survey, completeness),
        reading,
    )
