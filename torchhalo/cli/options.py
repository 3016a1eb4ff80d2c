"""Options that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from torchhalo.cli.paths import check_outputs
from torchhalo.errors import InputError

if TYPE_CHECKING:
    from torchhalo.observe.selection.parts import SelectionPart

H0 = Annotated[float, Option("--h0", help="The Hubble constant in km/s/Mpc.")]
Redshift = Annotated[float, Option(help="The halos' redshift.")]
OmegaM = Annotated[float, Option(help="The matter density today.")]
Device = Annotated[str, Option(help="A torch device, such as cpu or cuda.")]
Seed = Annotated[int, Option(min=0, max=2**32, help="Fixes all random numbers.")]
Json = Annotated[bool, Option("--json", help="Print only JSON on standard output.")]
TemplateName = Annotated[str, Option(metavar="NAME|FILE", help="See `torchhalo templates`.")]
Priors = Annotated[
    list[str] | None,
    Option(
        metavar="mc|flat|hmf",
        help="mc (the default) ties c to the mass; hmf is the mass function. Repeat to combine.",
    ),
]
Kind = Annotated[str, Option(metavar="spline|kde|flow", help="The kind of template to train.")]
PaperScaling = Annotated[
    bool,
    Option(
        "--paper-scaling",
        help="Keep r_s and v_s as the template's units, with no fitted response to c.",
    ),
]
MovingCentre = Annotated[
    float | None,
    Option(metavar="KM/S", help="Fit the velocity of the halo's centre, with this prior width."),
]


Rigid = Annotated[
    bool,
    Option(
        "--rigid", help="Keep one template, with no departures from it, as Li et al. (2019) did."
    ),
]
TemperClumps = Annotated[
    bool, Option("--temper-clumps", help="Down-weight satellites that are close in phase space.")
]


def switch(flag: str, help: str) -> Any:
    return Option(flag, help=help)


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take dataclasses, whose fields become options of its own.

    Its outputs are first checked against its inputs.
    """
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if isinstance(group := parameter.annotation, type) and dataclasses.is_dataclass(group):
            groups[name] = group
            parameters += inspect.signature(group).parameters.values()
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def run(**values: Any) -> None:
        check_outputs(values)
        for name, group in groups.items():
            values[name] = group(**{f.name: values.pop(f.name) for f in dataclasses.fields(group)})
        command(**values)

    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    run.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def pairs(items: Sequence[str] | None, flag: str) -> dict[str, str]:
    found = {}
    for item in items or ():
        key, _, value = (part.strip() for part in item.partition("="))
        if not key or not value or key in found:
            raise InputError(f"cannot use {flag} {item}: write KEY=VALUE, once for each key.")
        found[key] = value
    return found


@dataclasses.dataclass(frozen=True)
class SelectionOptions:
    rmin: Annotated[float | None, Option(metavar="KPC", help="The window's inner radius.")] = None
    rmax: Annotated[float | None, Option(metavar="KPC", help="The window's outer radius.")] = None
    vmax: Annotated[
        float | None, Option(metavar="KM/S", help="The largest |v_los| of a projected sample.")
    ] = None
    survey: Annotated[
        str | None, Option(metavar="koposov|walsh|des", help="A depth that depends on M_V.")
    ] = None
    completeness: Annotated[
        str | None,
        Option(
            metavar="R:F,R:F,...|unknown",
            help="The fraction F of tracers found at each radius R in kpc, or unknown.",
        ),
    ] = None

    def parts(self) -> "list[SelectionPart]":
        from torchhalo.observe.selection import parts as selection

        parts: list[SelectionPart] = [selection.RadialWindow(self.rmin, self.rmax)]
        if self.vmax is not None:
            parts.append(selection.VelocityWindow(self.vmax))
        if self.survey is not None:
            parts.append(selection.SurveyDepth.preset(self.survey))
        if self.completeness and self.completeness.lower() == "unknown":
            parts.append(selection.Completeness.unknown())
        elif self.completeness is not None:
            try:
                radius, fraction = zip(
                    *(map(float, p.split(":")) for p in self.completeness.split(",")), strict=True
                )
            except ValueError:
                raise InputError(
                    f"cannot read --completeness {self.completeness}; write it as 50:1,300:0.3, "
                    "or as unknown."
                ) from None
            parts.append(selection.Completeness.from_points(radius, fraction))
        return parts
