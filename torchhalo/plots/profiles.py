"""A halo's mass, density and circular velocity, and its tracers' anisotropy, against radius."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchhalo.errors import InputError
from torchhalo.plots.overlay import next_look
from torchhalo.plots.style import DATA, INNER, OUTER, legend_above, log_ticks, plain
from torchhalo.results.fit import Fit
from torchhalo.results.report.masses import is_central

QUANTITIES = "enclosed_mass", "density", "circular_velocity", "anisotropy"
_PARTS = (("halo", "0.2", "-."), ("baryons", DATA, (0, (1, 1))))
_LABELS = {
    "density": r"$\rho$ / (M$_\odot$ kpc$^{-3}$)",
    "circular_velocity": r"$v_\mathrm{circ}$ / (km/s)",
}
_MASS_LABELS = {rf"$M(<r)$ / $10^{{{power}}}$ M$_\odot$": power for power in range(20)}


def usual_quantities(*fits: Fit) -> Sequence[str]:
    return QUANTITIES[: 2 if all(fit.mass_model.is_bare_nfw for fit in fits) else 3]


def draw_profiles(figure: Any, fits: Mapping[str | None, Fit], quantities: Sequence[str]) -> None:
    """One fit with no label also gets its statistical band, its parts, its window and R200."""
    if unknown := [name for name in quantities if name not in QUANTITIES]:
        raise InputError(f"the profiles are {', '.join(QUANTITIES)}, not {unknown[0]!r}.")
    panels = figure.subplots(len(quantities), squeeze=False, sharex=True)[:, 0]
    ends = [end for fit in fits.values() for end in _reach(fit)]
    r = np.geomspace(min(ends), max(ends), 80)
    for axes, quantity in zip(panels, quantities, strict=True):
        steep = quantity == "enclosed_mass" and all(map(is_central, fits.values()))
        axes.set(xscale="log", yscale="log" if steep or quantity == "density" else "linear")
        for label, fit in fits.items():
            if quantity == "anisotropy":
                _draw_anisotropy(axes, fit, label)
            else:
                _draw_profile(axes, fit, quantity, r, label)
        if quantity != "anisotropy" or len(set(quantities)) == 1:
            axes.set_xlim(axes.dataLim.intervalx)
        log_ticks(axes.xaxis)
        if axes is panels[-1] or not axes.get_shared_x_axes().joined(axes, panels[-1]):
            axes.set_xlabel("$r$ / kpc")
    legend_above(panels[0], 2 if None in fits else 1)
    figure.align_ylabels(panels)


def _reach(fit: Fit) -> tuple[float, float]:
    inner, outer = float(fit.window[..., 0].min()), float(fit.window[..., 1].max())
    if not np.isfinite(r200 := float(fit.halo.r200.detach())):
        raise InputError("this halo has no fit, so there is no profile to plot.")
    if is_central(fit):
        mean = fit.df._mean_radius
        return max(inner, mean / 10) / 2, 2 * min(outer, 5 * mean)
    return max(inner, 0.02 * r200) / 2, 1.3 * max(outer, r200)


def _draw_anisotropy(axes: Any, fit: Fit, label: str | None) -> None:
    """Only across the window, beyond which it is an extrapolation. One fit has each population."""
    alone, count = label is None and not axes.lines, fit.window.shape[-2]
    for k in range(count if alone else 1):
        df, (inner, outer, _) = fit.df.population(k), fit.window[..., k, :].flatten().tolist()
        middle = min(df._mean_radius, outer)
        r = np.geomspace(max(inner, middle / 10), min(outer, 5 * middle), 30)
        (low, centre, high), look = (plain(x).ravel() for x in df.anisotropy(r)), next_look(axes)
        if alone and count == 1:
            axes.plot(r, centre, linewidth=0.9, **look)
            axes.fill_between(r, low, high, color=INNER, linewidth=0, label="68%")
        else:
            named = f"population {k + 1}" if alone else f"{label}: " * bool(label) + "68%"
            axes.plot(r, centre, linewidth=0.9, label=named, **look)
            axes.fill_between(r, low, high, color=look["color"], alpha=0.2, linewidth=0)
        if alone and df.assumed.any():
            axes.text(0.04, 0.06, "from the template", transform=axes.transAxes, size="small")
    if alone and count > 1:
        axes.legend(loc="lower right")
    axes.hlines(0, 0, 1, "0.4", ":", linewidth=0.6, transform=axes.get_yaxis_transform())
    axes.set(ylabel=r"$\beta$", ylim=(np.clip(axes.dataLim.y0 - 0.1, -2, -0.5), 1))


def _draw_profile(axes: Any, fit: Fit, quantity: str, r: np.ndarray, label: str | None) -> None:
    power = 0
    if quantity == "enclosed_mass":  # linear: over decades, a band of 0.05 dex cannot be seen
        most = fit.enclosed_mass(r[-1]).log10() if is_central(fit) else fit.lg_m200
        power = _MASS_LABELS.get(axes.get_ylabel(), int(most.detach().round()))
    axes.set_ylabel(_LABELS.get(quantity) or list(_MASS_LABELS)[power])

    def ends(**options: Any) -> list[np.ndarray]:
        return [
            plain(x).ravel() / 10.0**power for x in getattr(fit, f"{quantity}_band")(r, **options)
        ]

    (low, centre, high), look, interval = ends(total=True), next_look(axes), f"{fit.error_kind} 68%"
    alone = label is None and not axes.lines
    named = None if alone else f"{label}: " * bool(label) + interval
    axes.plot(r, centre, linewidth=0.9, label=named, **look)
    if alone:
        axes.fill_between(r, low, high, color=OUTER, linewidth=0, label=interval)
        if fit.error_kind == "total":
            axes.fill_between(r, *ends()[::2], color=INNER, linewidth=0, label="statistical 68%")
        for part, colour, line in _PARTS if fit.baryons is not None else ():
            axes.plot(r, ends(part=part)[1], color=colour, linestyle=line, lw=0.9, label=part)
        inner, outer = float(fit.window[..., 0].min()), float(fit.window[..., 1].max())
        style = {"color": "0.94", "linewidth": 0, "zorder": 0, "label": "radial window"}
        axes.axvspan(max(inner, r[0]), min(outer, r[-1]), **style)
        if (r200 := float(fit.halo.r200.detach())) < r[-1]:
            axes.axvline(r200, color="0.4", linewidth=0.6, label="$R_{200}$")
    else:
        axes.fill_between(r, low, high, color=look["color"], alpha=0.2, linewidth=0)
    if axes.get_yscale() == "linear":
        axes.set_ylim(0, 1.05 * axes.dataLim.y1)
    elif (
        quantity == "density" and alone and fit.baryons is not None
    ):  # their density falls without end
        axes.set_ylim(centre.min() / 10, 3 * centre.max())
