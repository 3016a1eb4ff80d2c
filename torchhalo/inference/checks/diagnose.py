"""What a fit should say about each halo and each tracer, besides the numbers."""

import torch
from torch import Tensor

from torchhalo.df.stretched import StretchedDF
from torchhalo.inference.checks.measured import WIDEST_ERROR
from torchhalo.inference.checks.projected import doubts
from torchhalo.inference.checks.scale import misfits
from torchhalo.inference.checks.scaling import scaling_fails
from torchhalo.inference.solution import Solution
from torchhalo.numerics.segments import Padded, segment_range
from torchhalo.observe.effect import Values
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.likelihood import Likelihood
from torchhalo.observe.selected import Selected
from torchhalo.observe.selection.windows import Flag
from torchhalo.physics import nfw
from torchhalo.physics.halo import Halo
from torchhalo.templates.departures import KINDS
from torchhalo.templates.info import TemplateInfo

MASS_MARGIN = 0.5  # dex beyond the training hosts that still counts as in range
FEW_DRAWS = 20
UNBOUND_FACTOR = 1.5  # times the escape speed


def diagnose_halos(solution: Solution) -> dict[str, Tensor]:
    """The fields of `Fit` that have one entry a halo, and its `doubt`."""
    chunk, best = solution.chunk, solution.best
    posterior, lg_m200 = chunk.posterior, best.x[:, 0]
    outside = torch.zeros_like(best.converged)
    measured = best.converged & (best.covariance[:, 0, 0] < WIDEST_ERROR**2) & ~best.at_bound[:, 0]
    doubt = torch.zeros_like(posterior.n_tracers)
    if all(sample.core for sample in chunk.selected):
        doubt = doubts(chunk, best.x) * best.converged
    misfit = misfits(chunk, best.x)
    doubt = misfit.where(misfit > 0, doubt)
    kinds = {k: one.kinds for (k, _), one in zip(chunk.stretched, solution.described, strict=True)}
    for k, sample in enumerate(chunk.selected):
        if sample.population.freedom == Freedom.FREE:  # it has no range
            continue
        info = sample.population.template.info
        r_s = info.scaling.units(Halo(lg_m200, best.x[:, 1], posterior.mass_model.cosmology))[0]
        nearest, farthest = segment_range(sample.observed.radius, sample.tracers.halo, len(r_s))
        beyond = mass_excess(lg_m200, info) > MASS_MARGIN
        if not (k in kinds or posterior.mass_model.is_bare_nfw):
            beyond |= scaling_fails(sample, posterior.mass_model.at(best.x))
        if not sample.options.outsiders:  # neighbours stand in where the template ends
            beyond |= farthest > 1.1 * info.radius_range[1] * r_s
        if sample.tracers.frame != "projected":
            beyond |= nearest < 0.5 * info.radius_range[0] * r_s
        # Nor has a steady state.
        outside |= beyond & (kinds[k][:, KINDS.index("steady")] < 0.5) if k in kinds else beyond
    return {
        "params": best.x,
        "covariance": best.covariance.masked_fill(
            posterior.n_tracers[:, None, None] == 0, torch.nan
        ),
        "log_prob": best.value,
        "converged": best.converged,
        "at_bound": best.at_bound.any(-1),
        "in_range": ~outside,
        "measured": measured & (doubt == 0),
        "doubt": doubt,
        "n_tracers": posterior.n_tracers,
        "n_cut": torch.stack([sample.n_cut for sample in chunk.selected]).sum(0),
        "window": torch.stack([_window(sample) for sample in chunk.selected], 1),
    }


def diagnose_tracers(solution: Solution, population: int) -> dict[str, Tensor]:
    """The fields of `Fit` that have one entry a row of the table."""
    chunk = solution.chunk
    sample, df = chunk.selected[population], chunk.dfs[population]
    likelihood = solution.likelihood(population)
    flags = sample.windows.flags.clone()
    kind = torch.zeros_like(flags, dtype=torch.int8)
    kind[sample.rows] = sample.observed.kind
    found = {"tracer_kind": kind, "tracer_flags": flags}
    values = chunk.posterior.named(solution.best.x.detach())
    for rows, chance in (
        df.outliers(sample, likelihood, values) if isinstance(df, StretchedDF) else ()
    ):
        flags[sample.rows[rows[chance > 0.5]]] |= Flag.OUTLIER
    if not sample.options.outsiders:
        flags[sample.rows[_wildly_unbound(sample, values)]] |= Flag.UNBOUND
    for effect in sample.options.effects:
        for rows, flag in effect.tracer_flags(sample, values):
            flags[sample.rows[rows]] |= flag
    if sample.tracers.frame == "heliocentric":
        found["effective_draws"] = _effective_draws(sample, likelihood, values)
        flags[found["effective_draws"] < FEW_DRAWS] |= Flag.FEW_DRAWS
    return found


def mass_excess(lg_m200: Tensor, info: TemplateInfo) -> Tensor:
    """How many dex a mass lies outside those of a template's hosts."""
    low, high = info.lg_m200_range
    high = max(high, (info.lg_m200_tested or 0.0) - MASS_MARGIN)
    return (lg_m200 - lg_m200.clamp(low, high)).abs()


def _effective_draws(sample: Selected, likelihood: Likelihood, values: Values) -> Tensor:
    """What each row's integral over its errors is worth at the fit; NaN if it has none."""
    draws = torch.full_like(sample.windows.inside, torch.nan, dtype=sample.tracers.dtype)
    at_nodes = likelihood.node_weights(values)
    for term in likelihood.terms:
        if (rule := term.sampled) is None:
            continue
        for block in term.blocks(1):
            share = at_nodes(block).softmax(-1)
            rows = sample.rows[block.per_row["row"]]
            draws[rows] = rule.effective_draws(share, sample.options.draws)
    return draws


def _wildly_unbound(sample: Selected, values: Values) -> Tensor:
    """The indices of tracers that are far too fast even three errors below their speed."""
    speed2, variance = sample.observed.speed2, sample.observed.variance
    if variance is not None:
        speed2 = (speed2.sqrt() - 3 * variance.sqrt()).clamp(min=0) ** 2
    return (speed2 > _potential(sample, values) * (-2 * UNBOUND_FACTOR**2)).nonzero().flatten()


def _potential(sample: Selected, values: Values) -> Tensor:
    """At each tracer, and zero at infinity."""
    radius, halo, mass_model = (
        sample.observed.radius,
        sample.tracers.halo,
        sample.options.mass_model,
    )
    if mass_model.is_bare_nfw:
        scales = nfw.scales(values["lg_m200"], values["lg_c"], mass_model.cosmology)
        r_s, v_s = (scale.index_select(0, halo) for scale in scales)
        return (nfw.potential_in_log_radius((radius / r_s).clamp(min=1e-9))[0] - 1.0) * v_s * v_s
    names = ("lg_m200", "lg_c", *(parameter.name for parameter in mass_model.parameters))
    layout = Padded.of(halo, len(sample.count))
    mass_model = mass_model.map(lambda redshift: redshift[layout.segment, None])
    halos = mass_model.halo(**{name: values[name][layout.segment, None] for name in names})
    return layout.flatten(halos.potential(layout.pad(radius)))


def _window(sample: Selected) -> Tensor:
    """[halos, 3]: rmin, rmax and vmax, as the widest of the rows' own where they have them."""
    limits = []
    for name in ("rmin", "rmax", "vmax"):
        if name in sample.windows.per_row:
            ends = segment_range(sample.limit(name), sample.tracers.halo, len(sample.count))
            limits.append(ends[name != "rmin"])
        else:
            limits.append(sample.windows.per_halo.get(name, sample.radius * torch.nan))
    return torch.stack(limits, -1)
