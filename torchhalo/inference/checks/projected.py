"""The checks of a projected fit: is there a halo, and do its members lie as the template's do?

Their speeds cannot be tested, since those are all that measures the mass.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchhalo.inference.checks.template import RESPECTS
from torchhalo.inference.problem import Chunk
from torchhalo.numerics.segments import segment_range, segment_sum
from torchhalo.observe.effect import Values
from torchhalo.observe.likelihood import Likelihood
from torchhalo.observe.mixture import Mixture
from torchhalo.observe.selected import Selected
from torchhalo.physics import nfw

FEWEST = 5  # velocities that measure a mass
_LEAST_GAIN, _GAIN_PER_ROW = 3.0, 0.03  # in ln p, which a flat field seldom reaches
# Well inside R200 a halo is nearly flat too, so there flatness must win by a margin in ln p.
_WIDE, _FLAT_IF_NARROW = 1.2, -2.5
_RADIAL_GAIN = 0.05  # for each galaxy in a wider window; real groups gain six times that
_HOST_DIPOLE, _LOPSIDED = 0.15, 4.5  # 2% of EAGLE's groups are as lopsided
DOUBTS = {
    1: f"under {FEWEST} galaxies have a velocity precise enough to use",
    2: "the galaxies lie to one side of the host, so either its position is wrong, or they belong "
    "to a neighbour, or the survey ends there",
    3: "the galaxies are no more clustered than a field",
    4: "the galaxies are hardly denser near the host than far from it, as in a neighbour's "
    "outskirts. If the survey missed the inner ones, use --completeness unknown",
}
_HOST_SCATTER = 0.12  # of the mean score: 3% of EAGLE's cylinders then fail, and 4% of TNG's hosts


def projected_departures(selected: Selected, likelihood: Likelihood, values: Values) -> Tensor:
    """[halos, respects], of which only the first is tested, in standard deviations."""
    found = values["lg_c"].new_zeros(len(selected.count), len(RESPECTS))
    if selected.population.selection.has_unknown_completeness:
        return found
    share = likelihood.node_weights(values)(likelihood.normalizer).softmax(-1)
    log_r = likelihood.normalizer.data["log_r"]
    mean = (share * log_r).sum(-1)
    spread = (share * (log_r - mean[:, None]) ** 2).sum(-1).sqrt()
    sums = found.new_zeros(2, len(found))
    for term, log_p, log_member in likelihood.per_tracer(values):
        own, member = term.per_row["selection"], (log_member - log_p).exp()
        score = ((term.data["log_r"][:, 0] - mean[own]) / spread[own]).clamp(-4, 4)
        rows = torch.stack([member * score, member])
        sums += segment_sum(rows, likelihood.halo_of_rows(term), len(found))
    total, count = sums
    found[:, 0] = (total / (count + (count * _HOST_SCATTER) ** 2).sqrt()).nan_to_num()
    return found


def doubts(chunk: Chunk, x: Tensor) -> Tensor:
    """[halos]: 0 if projected galaxies show a halo, or else the key of the first of `DOUBTS`."""
    values = chunk.posterior.named(x)
    velocities, gain = x.new_zeros(2, len(x))
    lopsided, flat = x.new_zeros(2, len(x), dtype=torch.bool)
    for selected, likelihood in zip(chunk.selected, chunk.posterior.likelihoods, strict=True):
        assert selected.core is not None
        known = segment_sum(selected.observed.components, selected.tracers.halo, len(x))
        # Errors that hide the dispersion make a velocity count for less.
        velocities += known * (selected.core.precise / selected.core.richness).nan_to_num()
        spectra = segment_sum(
            1 - selected.tracers.get("photometry", 0), selected.tracers.halo, len(x)
        )
        over_field = (
            _gain_over_field(likelihood, values) if selected.options.outsiders else torch.inf
        )
        gain += over_field - _GAIN_PER_ROW * spectra
        lopsided |= _lopsidedness(selected, likelihood, values) > _LOPSIDED
        flat |= selected.options.outsiders and _is_flat(selected, likelihood, values)
    found = torch.stack([velocities <= FEWEST - 1, lopsided, ~(gain > _LEAST_GAIN), flat])
    return (found.long().argmax(0) + 1) * found.any(0)


def _is_flat(selected: Selected, likelihood: Likelihood, values: Values) -> Tensor:
    """[halos]: whether an even spread on the sky suits the radii about as well as the template."""
    if not isinstance(likelihood, Mixture) or likelihood.given_radius:
        return torch.zeros_like(selected.count, dtype=torch.bool)
    given_radius = replace(likelihood, given_radius=True)
    gain = _gain_over_field(likelihood, values) - _gain_over_field(given_radius, values)
    farthest = segment_range(selected.tracers["r_proj"], selected.tracers.halo, len(gain))[1]
    wide = farthest > _WIDE * nfw.log_r200(values["lg_m200"], selected.options.cosmology).exp()
    clustered = selected.count * (1 - values["interloper_fraction"])
    return gain < (_RADIAL_GAIN * clustered - 1).clamp(min=0).where(wide, _FLAT_IF_NARROW)


def _lopsidedness(selected: Selected, likelihood: Likelihood, values: Values) -> Tensor:
    """[halos]: Rayleigh's statistic of the members' directions from the host, whose mean is 1."""
    sums = values["lg_c"].new_zeros(4, len(selected.count))
    if "position_angle" not in selected.tracers:
        return sums[0]
    for term, log_p, log_member in likelihood.per_tracer(values):
        angle = selected.tracers["position_angle"][term.per_row["row"]].deg2rad()
        member = (log_member - log_p).exp() * angle.isfinite()
        rows = member * torch.stack([angle.cos(), angle.sin(), member, member**0]).nan_to_num()
        sums += segment_sum(rows, likelihood.halo_of_rows(term), len(selected.count))
    north, east, chance, members = sums
    return (north**2 + east**2) / (chance * (1 + members * _HOST_DIPOLE**2))


def _gain_over_field(likelihood: Likelihood, values: Values) -> Tensor:
    """[halos]: ln of how much likelier the galaxies are with the halo than as a field alone."""
    if not isinstance(likelihood, Mixture):
        return torch.full_like(values["lg_c"], torch.inf)
    gain, selections = torch.zeros_like(values["lg_c"]), likelihood.normalizer
    for term, log_p, _ in likelihood.per_tracer(values):
        if "listed" in term.per_row:  # photometry
            continue
        own = term.per_row["selection"]
        flat = term.per_row["log_field"] - selections.per_row["log_volume"][own]
        if likelihood.given_radius:
            flat = term.per_row["log_field"] - (2 * selections.data["vmax"][own, 0]).log()
        gain += segment_sum(log_p - flat, likelihood.halo_of_rows(term), len(gain))
    return gain
