"""Galaxies in a projected table that are no members: infalling neighbours, and a flat field."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.numerics.jet import value_of
from torchhalo.numerics.parameter import Parameter
from torchhalo.observe.effect import Effect, Values
from torchhalo.observe.likelihood import Likelihood
from torchhalo.observe.mixture import Mixture
from torchhalo.observe.nodes.projected import Members
from torchhalo.observe.selected import Selected
from torchhalo.observe.terms import safe_log
from torchhalo.physics import nfw
from torchhalo.physics.halo import Halo
from torchhalo.templates.base import Template

# The field's share of the window's galaxies, and ln of the neighbours in it for each member.
_FRACTION = Parameter("interloper_fraction", 1e-6, 0.995, scale=0.2, start=0.1)
_ODDS = Parameter("log_neighbours", -15.0, 15.0, scale=1.5, start=-1.7, hidden=True)


@dataclass(frozen=True)
class Interlopers(Effect):
    """The template's `Cylinder` says how they lie. Those of mocks are all of the flat field."""

    admits_outsiders = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (_FRACTION, _ODDS)

    def applies(self, tracers: Tracers, template: Template) -> bool:
        return tracers.frame == "projected"

    def start(self, selected: Selected) -> Values:
        assert selected.core is not None
        outside = 1 - selected.core.richness / selected.count.clamp(min=1)
        return {_FRACTION.name: (0.3 * outside + 1.5 / (selected.count + 1)).clamp(max=0.5)}

    def host_state(self, state: Values, halo: Halo, template: Template) -> Values:
        log_r200 = nfw.log_r200(halo.lg_m200, halo.cosmology)
        rate = torch.ones_like(value_of(log_r200)) * (10 * halo.cosmology.hubble_rate)
        return {"log_r200": log_r200, "log_rate": rate.log()}  # V200 is R200 times that rate

    def prepare(self, likelihood: Likelihood, selected: Selected) -> Likelihood:
        # Any other kind of term mixes its outsiders in by itself.
        tabulated = isinstance(likelihood.normalizer.density, Members)
        return as_mixture(likelihood, selected) if tabulated else likelihood

    def mock_observed(
        self, columns: Values, found: Tensor, truth: Values, uniform: Callable[[], Tensor]
    ) -> tuple[Values, Tensor]:
        stray = truth["lot"] < truth[_FRACTION.name]
        if not stray.any():
            return columns, found
        radius = (truth["rmax"] * uniform().sqrt()).where(stray, columns["r_proj"])
        v_los = (truth["vmax"] * (2 * uniform() - 1)).where(stray, columns["v_los"])
        return {**columns, "r_proj": radius, "v_los": v_los}, found | stray

    def settings(self) -> dict[str, Any]:
        return {"interlopers": True}

    def describe(self) -> Iterator[tuple[str, str]]:
        yield "interlopers", "a flat field and, with a template, infalling neighbours"


def as_mixture(likelihood: Likelihood, selected: Selected) -> Mixture:
    if isinstance(likelihood, Mixture):
        return likelihood
    tracers, template, normalizer = selected.tracers, likelihood.template, likelihood.normalizer
    span = torch.where(tracers.get("v_los").isnan(), 2 * selected.limit("vmax"), 1)
    log_field = safe_log(selected.population.selection.fraction(tracers["r_proj"]) * span)
    log_area = normalizer.data["log_weight"].logsumexp(-1)
    count = selected.count[likelihood.halo_of_rows(normalizer)]
    given = {field.name: getattr(likelihood, field.name) for field in fields(Likelihood)}
    given["terms"] = tuple(
        term.with_rows(log_field=log_field[term.per_row["row"]]) for term in likelihood.terms
    )
    given["normalizer"] = normalizer.with_rows(
        log_volume=log_area + (2 * normalizer.data["vmax"][:, 0]).log(),
        part=normalizer.per_row["count"] / count,
    )
    moments = template.moments(selected.options.depth or template.info.depth)
    unknown = selected.population.selection.has_unknown_completeness
    return Mixture(**given, log_members=moments.log_members, given_radius=unknown)
