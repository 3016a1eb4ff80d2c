"""What the template test found: which DF was used, and how the tracers differ from the template."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.patches import Patch
from torch import Tensor

from torchhalo.inference.checks.template import RESPECTS
from torchhalo.inference.problem import Problem
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.nodes.face_value import Kind
from torchhalo.plots.style import DATA, MODEL, log_ticks, plain
from torchhalo.results.fit import Fit
from torchhalo.results.radial_shares import share_inside

_NAMES = {Freedom.RELAXED: "adapted DF", Freedom.FREE: "free DF"}
_LABELS = {  # of a negative departure and of a positive one
    "radial_spread": ("narrower radial distribution", "broader radial distribution"),
    "speed": ("lower dispersion", "higher dispersion"),
    "speed_spread": ("narrower speed distribution", "broader speed distribution"),
    "speed_slope": ("steeper dispersion profile", "flatter dispersion profile"),
    "anisotropy": ("more radial orbits", "more tangential orbits"),
    "anisotropy_slope": ("anisotropy rising outwards", "anisotropy falling outwards"),
    "concentration": ("$c$ below its prior", "$c$ above its prior"),
}
_OUTCOMES = {
    Freedom.RIGID: "kept rigid",
    Freedom.RELAXED: "adapted",
    Freedom.FREE: "outweighed by a free DF",
}


def failed_population(fit: Fit) -> int | None:
    """The first of one halo's populations that its template does not describe."""
    if fit.described is None:
        return None
    failed = (~fit.described).flatten().nonzero().flatten()
    return int(failed[0]) if len(failed) and fit.params.isfinite().all() else None


def verdict(fit: Fit, width: int) -> str:
    """One halo's DF and its flags, in lines of so many characters."""
    parts = []
    for k, index in enumerate(fit._index[0].tolist()):
        template = fit.templates[index]
        text = f"template {template.info.name}"
        if template.kind == "free":
            text = "free DF"
        elif fit.described is not None and fit.described.flatten()[k]:
            text += ", which describes them"
        elif fit.described is not None:
            how = ", ".join(fit.differences(0, k))
            text += f" is unlike them{f' ({how})' * bool(how)} and is {_OUTCOMES[_freedom(fit, k)]}"
        parts.append(text)
    flags = {
        "did not converge": fit.converged,
        "mass not measured": fit.measured,
        "not in a steady state": fit.steady,
        "at a bound": ~fit.at_bound,
        "outside the template's range": fit.in_range,
    }
    parts += [text for text, fine in flags.items() if fine is not None and not fine.all()]
    return textwrap.fill(f"{int(fit.n_tracers):,} tracers; {'; '.join(parts)}", width)


def draw_radii(
    axes: Any, problem: Problem, fit: Fit, population: int, columns: Mapping[str, Tensor]
) -> None:
    """The share of the tracers inside each radius, beside the template's and the adopted DF's."""
    table, start = problem.tables[population], sum(map(len, problem.tables[:population]))
    rows, projected = slice(start, start + len(table)), table.frame == "projected"
    used = plain(fit.tracer_kind[rows]) != Kind.CUT
    r = plain(table["r_proj"] if projected else columns["r"][rows])[used]
    member = plain(columns["p_member"][rows])[used] if "p_member" in columns else np.ones_like(r)
    rmin, rmax = plain(fit.window).reshape(-1, 3)[population, :2]
    radii = np.geomspace(max(rmin, 0.5 * r.min(), 1e-3 * rmax), rmax, 100)

    label = "members" if "p_member" in columns else "tracers"
    axes.ecdf(r, np.nan_to_num(member, nan=1), color=DATA, label=label)
    rigid = share_inside(problem, fit, population, radii, rigid=True)
    axes.plot(radii, rigid, "--", color="black", linewidth=0.9, label="rigid template")
    if (freedom := _freedom(fit, population)) != Freedom.RIGID:
        adopted = share_inside(problem, fit, population, radii)
        axes.plot(radii, adopted, color=MODEL, label=f"{_NAMES[freedom]}")
    symbol = "$R$" if projected else "$r$"
    axes.set(xlabel=f"{symbol} / kpc", ylabel=f"fraction inside {symbol}", xscale="log")
    axes.set(xlim=radii[[0, -1]], ylim=(0, 1.02))
    log_ticks(axes.xaxis)
    axes.legend(loc="best")


def draw_departures(axes: Any, fit: Fit, population: int) -> None:
    """A bar for each respect that was tested. Those that the report names are coloured."""
    assert fit.departures is not None
    found = fit.departures.reshape(-1, len(RESPECTS))[population].tolist()
    named, bars = fit.differences(0, population), []
    for (name, respect), size in zip(RESPECTS.items(), found, strict=True):
        words = respect.above if size > 0 else respect.below
        colour = DATA if words in named and abs(size) >= 1 else "0.7"
        words = _LABELS[name][size > 0] if name in _LABELS else words
        bars += [(abs(size), words, colour)] * bool(size)
    bars.sort(reverse=True)
    for place, (size, _, colour) in enumerate(bars):
        axes.barh(place, size, 0.7, color=colour)
    axes.legend(handles=[Patch(color=DATA, label="named in the report")], loc="lower right")
    axes.set_yticks(range(len(bars)), [words for _, words, _ in bars])
    axes.set(xlabel=r"departure from the template / $\sigma$", ylim=(max(len(bars), 4) - 0.4, -0.6))


def _freedom(fit: Fit, population: int) -> Freedom:
    return Freedom(0 if fit._outcome is None else int(fit._outcome.flatten()[population]))
