"""A corner plot of posterior draws."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchhalo.errors import InputError
from torchhalo.plots.contours import density_of, draw_regions, quoted
from torchhalo.plots.overlay import Panels, labelled, next_look, require_one
from torchhalo.plots.style import COLUMN, LG_C, LG_MASS, PAGE, new_figure, plain, styled
from torchhalo.results.draws import PosteriorDraws

_SYMBOLS = {
    "lg_m200": LG_MASS,
    "lg_c": LG_C,
    "inner_slope": r"inner slope $\gamma$",
    "alpha": r"Einasto $\alpha$",
    **{f"centre_v{axis}": f"centre $v_{axis}$" for axis in "xyz"},
}
_PANEL = 1.45  # inches
_FEWEST = 20  # draws


@styled
def plot_corner(
    draws: PosteriorDraws | Sequence[PosteriorDraws] | Mapping[str, PosteriorDraws],
    names: Sequence[str] | None = None,
    *,
    total: bool = True,
    ax: Any = None,
) -> Figure:
    """Each parameter's marginal posterior, and the 68% and 95% credible regions of each pair.

    Args:
        draws: of one halo, from `HaloModel.sample`. To overlay several, a dictionary by label.
        names: the parameters to show; by default all.
        total: whether to include the scatter among halos.
        ax: a square array of axes to draw in, with a row for each parameter.

    Example:
        >>> th.plot_corner(draws).axes[2].get_ylabel()
        'lg $c$'
    """
    layers = {label: shown_draws(one, total) for label, one in labelled(draws).items()}
    known = list(dict.fromkeys(name for one in layers.values() for name in one.names))
    names = list(names or known)
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"the parameters are {', '.join(known)}, not {unknown[0]!r}.")
    size, width = len(names), min(PAGE, max(COLUMN, 0.4 + _PANEL * len(names)))
    canvas: Any = new_figure(width, width) if ax is None else Panels(ax)
    panels = canvas.subplots(size, size, squeeze=False)
    key = panels[0, -1]  # it holds the legend
    for label, one in layers.items():
        look = next_look(key)
        key.plot([], [], label=legend_label(label, one), **look)
        _draw_layer(panels, names, one, look)
    units = {name: unit for one in layers.values() for name, unit in one.fit.units.items()}
    _dress(panels, [_symbol(name, units.get(name)) for name in names])
    kinds = " or ".join(dict.fromkeys(map(error_kind, layers.values())))
    key.legend(
        *key.get_legend_handles_labels(),
        title=f"{kinds} errors\n68% and 95% regions",
        title_fontsize=7,
        loc="upper right",
    ).set_in_layout(False)
    if len(layers) == 1:
        for k, name in enumerate(names):
            panels[k, k].set_title(quoted(*map(float, one.interval(name))))
    return canvas.figure


def shown_draws(draws: Any, total: bool) -> PosteriorDraws:
    if not isinstance(draws, PosteriorDraws):
        raise InputError(f"expected draws from model.sample(...), not {type(draws).__name__}.")
    require_one(draws.log_evidence.numel())
    draws = draws if draws.fit.labels is None else next(iter(draws))
    if len(draws.params) < _FEWEST or not (draws.params.std(0) > 0).all():
        raise InputError(f"a plot needs {_FEWEST} or more draws that differ, of a halo with a fit.")
    return draws.with_scatter() if total else draws


def error_kind(draws: PosteriorDraws) -> str:
    return draws.fit.error_kind if draws.has_scatter else "statistical"


def legend_label(label: str | None, draws: PosteriorDraws) -> str | None:
    measured = draws.fit.measured is None or draws.fit.measured
    doubts = ["not reliable"] * (not draws.reliable) + ["mass not measured"] * (not measured)
    return f"{label or 'draws'} ({', '.join(doubts)})" if doubts else label


def _draw_layer(panels: Any, names: list[str], draws: PosteriorDraws, look: dict[str, Any]) -> None:
    columns = {k: plain(draws[name]) for k, name in enumerate(names) if name in draws}
    for k, values in columns.items():
        low, high = np.quantile(values, [0.001, 0.999])
        counts, edges = np.histogram(values, 24, (low, high), density=True)
        panels[k, k].stairs(counts, edges, fill=True, color=look["color"], alpha=0.14)
        panels[k, k].stairs(counts, edges, color=look["color"], linestyle=look["linestyle"])
    for column, row in itertools.combinations(columns, 2):
        draw_regions(panels[row, column], *density_of(columns[column], columns[row]), look)


def _dress(panels: Any, symbols: list[str]) -> None:
    limits = [panels[k, k].dataLim.intervalx for k in range(len(symbols))]
    for (row, column), axes in np.ndenumerate(panels):
        if column > row:
            axes.axis("off")
            continue
        last = row == len(symbols) - 1
        axes.locator_params(nbins=4, steps=(1, 2, 5))
        axes.set(xlim=limits[column], xlabel=symbols[column] if last else None)
        axes.tick_params(labelbottom=last, labelleft=column == 0)
        if column == row:
            axes.set_yticks([])
        else:
            axes.set(ylim=limits[row], ylabel=None if column else symbols[row])
    panels[0, 0].figure.align_ylabels(panels[:, 0])


def _symbol(name: str, unit: str | None) -> str:
    return _SYMBOLS.get(name, name.replace("_", " ")) + (f" / ({unit})" if unit else "")
