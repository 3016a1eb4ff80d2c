"""Tracers whose orbits depend on their stellar mass."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.numerics.segments import segment_sum
from torchhalo.observe.effect import Effect, Values
from torchhalo.observe.selected import Selected
from torchhalo.observe.selection.windows import Flag
from torchhalo.physics.halo import Halo
from torchhalo.templates.base import Template

_MARGIN = 0.5  # dex in mstar / M200 beyond the trained range that passes without a warning


@dataclass(frozen=True)
class StellarMass(Effect):
    """Each tracer gets the template's units for its mstar / M200, and is normalised in them.

    It acts when the template has an `mstar_response` and the table has stellar masses. A projected
    table does not use it.
    """

    host_columns = ("mstar",)
    refines_template = True

    def applies(self, tracers: Tracers, template: Template) -> bool:
        known = "mstar" in tracers and not tracers["mstar"].isnan().all()
        return known and tracers.frame != "projected" and template.info.mstar_response is not None

    def host_state(self, state: Values, halo: Halo, template: Template) -> Values:
        if (response := template.info.mstar_response) is None:
            return {}
        length, speed = response.of_tracers(state["mstar"], halo.lg_m200)
        return {"log_r_s": state["log_r_s"] + length, "log_v_s": state["log_v_s"] + speed}

    def tracer_flags(self, selected: Selected, values: Values) -> Iterator[tuple[Tensor, Flag]]:
        response, mstar = (
            selected.population.template.info.mstar_response,
            selected.tracers["mstar"],
        )
        assert response is not None
        ratio = mstar.log10() - values["lg_m200"][selected.tracers.halo]
        beyond = (ratio - ratio.clamp(*response.lg_ratio_range)).abs() > _MARGIN
        yield mstar.isnan(), Flag.NO_MSTAR
        yield beyond & ((mstar > 0) | (not response.dark)), Flag.MSTAR_BEYOND_RANGE

    def settings(self) -> dict[str, Any]:
        return {"uses_mstar": True}

    def describe(self) -> Iterator[tuple[str, str]]:
        yield "stellar masses", "the DF of each tracer is conditioned on its mstar / M200"


def mean_lg_mstar(selected: Selected) -> Tensor:
    """[halos]; NaN where most of a halo's tracers have none."""
    table = selected.tracers
    known = table["mstar"] > 0
    parts = [table["mstar"].detach().where(known, 1).log10(), known.to(table.dtype)]
    total, count = segment_sum(torch.stack(parts), table.halo, len(selected.count))
    return (total / count).where(2 * count > selected.count, torch.nan)


def bright_variance(selected: Selected, lg_m200: Tensor) -> Tensor:
    """[halos], in dex^2: how much more the hosts of these galaxies differ than those of faint."""
    scatter = selected.population.template.info.mass_scatter
    own, faint = scatter(mean_lg_mstar(selected) - lg_m200), scatter(lg_m200 - torch.inf)
    return (own**2 - faint**2).clamp(min=0)
