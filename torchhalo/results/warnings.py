"""The warnings of a fit, in words: one of each kind, however many halos there are."""

from collections.abc import Collection, Iterator, Sequence

import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.df.free import anisotropy_error
from torchhalo.errors import some
from torchhalo.inference.checks.diagnose import (
    FEW_DRAWS,
    MASS_MARGIN,
    UNBOUND_FACTOR,
    mass_excess,
)
from torchhalo.inference.checks.measured import WIDEST_ERROR
from torchhalo.inference.checks.scaling import scaling_notice
from torchhalo.inference.checks.template import in_words
from torchhalo.inference.priors import halo_mass_function
from torchhalo.inference.problem import Problem
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.selection.parts import Completeness
from torchhalo.observe.selection.windows import Flag, default_window_notice
from torchhalo.results.faults import fault_notices
from torchhalo.results.fit import Fit
from torchhalo.templates.info import MassConcentration
from torchhalo.templates.library import list_templates, load_template

_MISSED = (
    " If they are satellites, and the survey may have missed distant ones, use "
    "--completeness unknown. If they are stars or clusters, use --template free, or "
    "--template steady without --rigid."
)
_UNTESTED = (
    "so the template can hardly be tested. The mass holds for satellites like its own, but may be "
    "far off for stars, clusters or other tracers."
)
_RIGID_PRIOR = (
    "a rigid fit weighs your prior against the statistical error alone. It leaves out the scatter "
    "among halos, so the tracers count for too much. Leave out --rigid to include it."
)
_FEW = 6  # tracers: the default fit takes their likelihood as a Gaussian
_NOTABLE = 0.08  # dex
_NARROW = 2.5  # rmax over rmin
_OUTCOMES = {
    Freedom.RIGID: "The fit kept to the template, so the mass may be off by more than its error.",
    Freedom.RELAXED: "The DF was adapted to them, and the error allows for that.",
}
_TRACER_NOTICES = {
    Flag.BEYOND_DEPTH: "found beyond the survey's depth for their magnitude, so their depth is "
    "taken as their own distance",
    Flag.NO_MAGNITUDE: "no M_V, so only the radial window applies to them",
    Flag.OUTLIER: "far too fast for the other tracers, so taken as an outlier that has next to no "
    "say in the mass. Check the velocity",
    Flag.UNBOUND: f"over {UNBOUND_FACTOR} times the escape speed, which can pull the mass up. "
    "Check their velocities and units, or leave them out with --exclude",
    Flag.FEW_DRAWS: f"fewer than {FEW_DRAWS} effective draws in the error integral. Raise --draws",
    Flag.NO_MSTAR: "no mstar, so they count as typical of the template's tracers",
    Flag.MSTAR_BEYOND_RANGE: "mstar over M200 is beyond the range that the template was trained "
    "on, so they count as its faintest or brightest tracers. Check that mstar is in Msun",
    Flag.LMC_MEMBER: "left out, as the LMC or as companions that fell in with it",
}


def fit_notices(fit: Fit, problem: Problem, from_data: Collection[str]) -> Iterator[str]:
    tables, effects = problem.tables, problem.effects
    usual = (x is halo_mass_function or isinstance(x, MassConcentration) for x in problem.priors)
    if problem.rigid and not all(usual):
        yield _RIGID_PRIOR
    if from_data:
        yield default_window_notice(from_data)
    yield from fault_notices(fit.faults, fit.labels)
    empty, measured = fit.n_tracers == 0, fit.converged if fit.measured is None else fit.measured
    unexplained = fit.converged & ~measured
    unexplained.view(-1)[list(fit.faults)] = False
    held = any("MassConcentration" in prior for prior in fit.settings["priors"])
    remedy = "" if held else ". Use --prior mc, or --grid"
    heavy = "" if fit.baryons is None else ", or the baryons leave no room for a halo"
    few = (fit.n_tracers < _FEW) & (fit.lg_m200_steady is not None)
    halo_notices = (
        (~fit.converged & ~empty, "the fit did not converge"),
        (unexplained, f"the mass is not measured: it is at a bound or its error is over "
         f"{WIDEST_ERROR} dex, as when tracers are few or span few radii{heavy}"),
        (few & measured, f"with under {_FEW} tracers, errors may be a quarter too small"),
        (fit.at_bound, "a parameter ran to its bound, so its errors are not valid" + remedy),
        *(notice for effect in effects for notice in effect.notices(fit.marginalized, fit.halo)),
    )  # fmt: skip
    for halos, notice in halo_notices:
        if halos.any():
            yield f"{_which(fit, halos)}{notice}."
    yield from _check_notices(fit)
    yield from _untested_notices(fit, tables)
    if not fit.in_range.all():
        yield from _range_notices(fit)
    for table, flags in zip(tables, fit.tracer_flags.split([len(t) for t in tables]), strict=True):
        flags = flags.where(flags & Flag.OUTLIER == 0, flags & (255 - Flag.UNBOUND))
        for flag, notice in _TRACER_NOTICES.items() if flags.any() else ():
            if (rows := flags & flag > 0).any():
                yield f"{some(table.describe(rows))}: {notice}."


def _check_notices(fit: Fit) -> Iterator[str]:
    if fit.described is None or fit._outcome is None or fit.departures is None:
        return
    for k in range(fit.described.shape[-1]):
        whose = (
            f"the tracers of population {k + 1}" if fit.described.shape[-1] > 1 else "the tracers"
        )
        for freedom, outcome in _OUTCOMES.items() if not fit.described.all() else ():
            if not (halos := ~fit.described[..., k] & (fit._outcome[..., k] == freedom)).any():
                continue
            words = in_words(fit.departures[..., k, :][halos].mean(0))
            how, central = ", ".join(words), "more central" in words and freedom == Freedom.RIGID
            how = f" ({'on average ' * (int(halos.sum()) > 1)}{how})" if how else ""
            sequel = outcome + _MISSED * central
            yield f"{_which(fit, halos)}{whose} are unlike the template's{how}. {sequel}"
    if fit.steady is not None and not fit.steady.all():
        yield (
            f"{_which(fit, ~fit.steady)}the tracers are not in a steady state: their orbital "
            "phases are not uniform, as after a recent infall. No DF models that, and the mass "
            "may be off by more than its error."
        )


def _untested_notices(fit: Fit, tables: Sequence[Tracers]) -> Iterator[str]:
    """What the data cannot check: a loose DF's anisotropy, or a template without their radii."""
    if fit.freedom is None or fit.described is None:
        return
    halo = torch.cat([table.halo for table in tables])
    guessed = anisotropy_error(halo, fit.tracer_kind, fit.lg_m200.detach()) * fit._all_free
    spatial = any(table.frame != "projected" for table in tables)  # else it goes without saying
    if spatial and (blind := (guessed > _NOTABLE).view_as(fit.converged)).any():
        yield (
            f"{_which(fit, blind)}hardly any tracer has a full velocity, so a free DF must assume "
            "the anisotropy, on which the mass depends. The total error allows for that, but the "
            "statistical error does not."
        )
    kinds = fit.tracer_kind.split([len(table) for table in tables])
    for k, (table, selections) in enumerate(zip(tables, fit.settings["selections"], strict=True)):
        whose = f"population {k + 1}: " * (len(tables) > 1)
        if not kinds[k].any():
            yield f"{whose}no tracer lies in its window, so it plays no part."
            continue
        passed = (fit.freedom[..., k] == Freedom.RIGID) & fit.described[..., k] & fit.converged
        if not passed.any() or _is_steady(fit, k):
            continue
        narrow = passed & (fit.window[..., k, 1] < _NARROW * fit.window[..., k, 0])
        if repr(Completeness.unknown()) in selections:
            yield f"{_which(fit, passed)}{whose}the completeness is unknown, {_UNTESTED}"
        elif narrow.any() and table.frame != "projected":
            span = f"the window spans under a factor of {_NARROW} in radius"
            yield f"{_which(fit, narrow)}{whose}{span}, {_UNTESTED}"


def _is_steady(fit: Fit, population: int) -> bool:
    return fit.templates[int(fit._index[0, population])].info.departures.steady_only


def _range_notices(fit: Fit) -> Iterator[str]:
    explained = fit.in_range.clone()
    for k, info in enumerate(template.info for template in fit.templates):
        uses = (fit._index == k).any(-1).view_as(explained) & ~fit.in_range
        if not (far := uses & (mass_excess(fit.lg_m200, info) > MASS_MARGIN)).any():
            continue
        explained |= far
        mass = fit.lg_m200[far].median()
        shipped = [load_template(name).info for name in list_templates()]
        better = min([info, *shipped], key=lambda other: float(mass_excess(mass, other)))
        low, high = info.lg_m200_range
        advice = "" if better is info else f" For this mass use --template {better.name}."
        yield (
            f"{_which(fit, far)}lg M = {mass:.1f} is far outside the {low:.1f}-{high:.1f} of the "
            f"hosts behind the template {info.name}.{advice}"
        )
    if not explained.all() and not fit.mass_model.is_bare_nfw:
        yield _which(fit, ~explained) + scaling_notice(fit.mass_model)
    elif not explained.all():
        yield (
            f"{_which(fit, ~explained)}some tracers lie, in units of the fitted r_s, beyond the "
            "radii that the template was trained on. It is extrapolated there."
        )


def _which(fit: Fit, halos: Tensor) -> str:
    if fit.labels is None:
        return ""
    labels = [str(fit.labels[k]) for k in halos.nonzero().flatten().tolist()]
    return f"{len(labels)} of {len(fit.labels)} halos ({some(labels)}): "
