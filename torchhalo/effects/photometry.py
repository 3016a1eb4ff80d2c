"""A complete list of positions that sets the tracers' density, beside a sample with velocities."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhalo.data.described import Columns
from torchhalo.data.tracers import Tracers
from torchhalo.errors import InputError, some, warn
from torchhalo.numerics.parameter import Parameter
from torchhalo.numerics.segments import segment_range
from torchhalo.observe.effect import Effect, Values
from torchhalo.templates.base import Template

# The logit of the share of the list that is a uniform background, which has a normal prior.
_BACKGROUND = Parameter("background", -15.0, 6.0, scale=2.0, start=-3.0, hidden=True)
_WIDTH = 2.0
_SHORT = 1.5  # the ratio of outermost radii at which the list cannot be complete where it must be


def with_photometry(tracers: Tracers, positions: Tracers) -> Tracers:
    """A projected table whose density profile is taken from a complete list of positions.

    The rows of `tracers` may then have been chosen by radius in any way, since only their
    velocities at each radius are fitted. The list may hold a uniform background.

    Args:
        tracers: with `r_proj` in kpc and `v_los` in km/s.
        positions: with `r_proj`, complete inside the window. It includes those that have
            velocities, and in a batch the same halos. Read it with `columns={"v_los": "none"}`.

    Example:
        >>> spectra = th.Tracers(r_proj=[0.1, 0.3], v_los=[8.0, -5.0])
        >>> th.with_photometry(spectra, th.Tracers(r_proj=[0.1, 0.2, 0.3]))["photometry"].tolist()
        [0.0, 0.0, 1.0, 1.0, 1.0]
    """
    if set(positions.columns) == {"r"}:  # what a lone column R is read as
        positions = copy.copy(positions)
        positions.frame, positions.columns = "projected", Columns(r_proj=positions["r"])
    if tracers.frame != "projected" or positions.frame != "projected":
        raise InputError(
            "photometry is for projected tables: both need r_proj, or sky positions with a host. "
            "For three-dimensional positions, set the completeness to unknown."
        )
    own, other = (list(table.labels or [None]) for table in (tracers, positions))
    if odd := set(own) ^ set(other):
        raise InputError(
            "the photometry must have the same halos as the table, but they differ in "
            f"{some(sorted(map(str, odd)))}."
        )
    positions = positions.to(tracers.device, tracers.dtype)
    place = {label: k for k, label in enumerate(own)}
    halo = tracers.halo.new_tensor([place[label] for label in other])[positions.halo]
    reach = segment_range(positions["r_proj"], halo, len(own))[1]
    if (tracers["r_proj"] > _SHORT * reach[tracers.halo]).any():
        warn(
            "some velocities lie far beyond the last position of the photometry. Check its unit, "
            "and give the rmax inside which it is complete."
        )

    def added(name: str) -> Tensor:
        if name in ("host_redshift", "host_v_err"):
            return segment_range(tracers[name], tracers.halo, len(own))[1][halo]
        return positions.get(name if name in ("r_proj", "position_angle", "rmin", "rmax") else "")

    joined = copy.copy(tracers)
    joined.columns = Columns({k: torch.cat([x, added(k)]) for k, x in tracers.columns.items()})
    joined.halo = torch.cat([tracers.halo, halo])
    rows = torch.arange(len(joined), device=halo.device)
    joined.columns["photometry"] = (rows >= len(tracers)).to(tracers.dtype)
    if tracers.names is not None:
        joined.names = np.append(tracers.names, [f"position {k + 1}" for k in range(len(halo))])
    return joined


@dataclass(frozen=True)
class Photometry(Effect):
    """The share of such a list that is unrelated to the halo."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (_BACKGROUND,)

    def applies(self, tracers: Tracers, template: Template) -> bool:
        return "photometry" in tracers

    def log_prior(self, values: Values) -> Tensor:
        offset = (values[_BACKGROUND.name] - _BACKGROUND.start) / _WIDTH
        return -0.5 * offset**2 - math.log(_WIDTH * math.sqrt(2 * math.pi))

    def settings(self) -> dict[str, Any]:
        return {"photometry": True}

    def describe(self) -> Iterator[tuple[str, str]]:
        yield (
            "photometry",
            "it sets the density, over a uniform background; velocities are fitted at fixed R",
        )
