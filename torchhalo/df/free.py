"""The free DF: any smooth f(E, L) in the trial potential, which assumes only a steady state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.df.base import DF, quadrature_cost
from torchhalo.df.relaxed.likelihood import MASS_OFFSET, RelaxedLikelihood
from torchhalo.df.relaxed.sightlines.likelihood import SightlineLikelihood
from torchhalo.df.symmetry import lumpiness
from torchhalo.effects.moving_centre import MovingCentre
from torchhalo.numerics.parameter import Parameter
from torchhalo.numerics.segments import segment_sum
from torchhalo.observe.effect import Effect, Values
from torchhalo.observe.likelihood import Likelihood
from torchhalo.observe.nodes.face_value import Kind
from torchhalo.observe.population import Options, Population
from torchhalo.observe.selected import Selected
from torchhalo.templates.base import Template

_MOST_QUADRATURES = 2000  # rows with v_r alone, beyond which a table is the cheaper
# What streams, clumps and infall do to the mass, in dex. It sets in between two values of
# `lumpiness`. All were chosen on TNG and ELVIS.
_LUMPS, _LUMPY = 0.14, (1.0, 2.0)
# About the error in dex that mocks show with v_r alone, and with any other single velocity.
_IF_RADIAL, _IF_OTHER = 0.25, 0.12
_HALVING = 4  # full velocities that halve it


@dataclass(frozen=True)
class MassOffset(Effect):
    """The tracers feel lg M200 + `mass_offset`, whose prior is as wide as `mass_offset_width`."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter(MASS_OFFSET, -2.0, 2.0, scale=0.5, hidden=True),)

    def log_prior(self, values: Values) -> Tensor:
        width = values[f"{MASS_OFFSET}_width"]
        return (values[MASS_OFFSET] / width) ** 2 * -0.5 - (math.sqrt(2 * math.pi) * width).log()

    def host_values(self, values: Values) -> Values:
        return {"lg_m200": values["lg_m200"] + values.get(MASS_OFFSET, 0.0)}

    def settings(self) -> dict[str, Any]:
        return {}


@dataclass(frozen=True)
class FreeDF(DF):
    template: Template

    @property
    def effects(self) -> tuple[Effect, ...]:
        return (MassOffset(),)

    def takes(self, effect: Effect) -> bool:
        return not effect.refines_template

    def likelihood(self, selected: Selected, guess: Values) -> Likelihood:
        return (SightlineLikelihood if _needs_table(selected) else RelaxedLikelihood).of(selected)

    def unseen_variance(self, selected: Selected, lg_m200: Tensor) -> Tensor:
        along = ((lumpiness(selected) - _LUMPY[0]) / (_LUMPY[1] - _LUMPY[0])).nan_to_num()
        along, scatter = along.clamp(0, 1), self.template.info.scatter
        assert scatter is not None
        return scatter.lg_m200**2 + _LUMPS**2 * along**2 * (3 - 2 * along)

    def cost(self, table: Tracers, population: Population, options: Options) -> Tensor:
        return quadrature_cost(super().cost(table, population, options), table, population)


def offset_width(dfs: Sequence[DF], samples: Sequence[Selected]) -> dict[str, Tensor]:
    """The constant of `MassOffset`. Free populations count by their numbers of tracers."""
    like = samples[0].radius
    free = [x for x in zip(dfs, samples, strict=True) if isinstance(x[0], FreeDF)]
    count = torch.stack([one.count for _, one in free]).to(like) + 1e-3
    variance = torch.stack([df.unseen_variance(one, like) for df, one in free])
    variance = (variance * count).sum(0) / count.sum(0)
    if len(free) < len(dfs):  # as in `Chunk.unseen_variance`
        variance = variance * sum(one.count + 1e-3 for one in samples) / count.sum(0)
    else:
        halo, kind = zip(*((one.tracers.halo, one.observed.kind) for one in samples), strict=True)
        variance = variance + anisotropy_error(torch.cat(halo), torch.cat(kind), like) ** 2
    return {f"{MASS_OFFSET}_width": variance.sqrt()}


def anisotropy_error(halo: Tensor, kind: Tensor, like: Tensor) -> Tensor:
    """[halos], in dex: what it costs that a free DF must guess the orbits' shapes.

    A few full velocities show them. `halo` and `kind` are those of every row.
    """
    rows = torch.stack([kind == Kind.FULL, kind == Kind.V_R, kind > Kind.V_R])
    full, radial, other = segment_sum(rows.to(like), halo, like.numel())
    error = (_IF_RADIAL * radial + _IF_OTHER * other) / (radial + other + full).clamp(min=1)
    return error / (1 + full / _HALVING)


def _needs_table(selected: Selected) -> bool:
    kind = selected.observed.kind
    if selected.tracers.frame == "projected":
        return True
    if selected.population.selection.phase_space:
        return False
    if any(effect.host_columns or _bends_orbits(effect) for effect in selected.options.effects):
        return False
    return bool((kind == Kind.V_LOS).any() or (kind == Kind.V_R).sum() > _MOST_QUADRATURES)


def _bends_orbits(effect: Effect) -> bool:
    """A table can follow a change of frame, but nothing that depends on the missing velocities."""
    return effect.needs_vectors and not isinstance(effect, MovingCentre)
