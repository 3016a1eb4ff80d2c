"""Why a halo has no fit, or one that rests on next to nothing."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchhalo.data.schema import VELOCITIES
from torchhalo.data.tracers import Tracers
from torchhalo.errors import some
from torchhalo.inference.checks.projected import DOUBTS
from torchhalo.inference.checks.scale import is_misfit, misfit_in_words
from torchhalo.observe.nodes.face_value import Kind

_EMPTY = "no tracer lies in the window, so there is no fit"
_POSITIONS_ONLY = "no tracer in the window has a velocity, so the mass rests on positions alone"
_MOST_CAUSES = 8


def halo_faults(
    tables: Sequence[Tracers], kind: Tensor, n_tracers: Tensor, doubt: Tensor
) -> dict[int, str]:
    """The cause for each such halo, by its index. `kind` is that of every row."""
    empty = n_tracers.flatten() == 0
    doubted = doubt.nonzero().flatten()
    keys = doubt[doubted].tolist()
    words = {k: misfit_in_words(k, tables) if is_misfit(k) else DOUBTS[k] for k in set(keys)}
    causes = (f"the mass is not measured: {words[key]}" for key in keys)
    faults = dict(zip(doubted.tolist(), causes, strict=True))
    faults |= dict.fromkeys(empty.nonzero().flatten().tolist(), _EMPTY)
    is_bare = kind == Kind.POSITION
    if is_bare.any() and any(v in table for table in tables for v in VELOCITIES[table.frame]):
        halo = torch.cat([table.halo for table in tables]).to(kind.device)
        bare = torch.bincount(halo[is_bare], minlength=len(empty)) == n_tracers.flatten()
        faults |= dict.fromkeys((bare & ~empty).nonzero().flatten().tolist(), _POSITIONS_ONLY)
    for table in tables:
        faults |= table.faults
    return faults


def fault_notices(faults: Mapping[int, str], labels: Sequence[Any] | None) -> Iterator[str]:
    by_cause: dict[str, list[str]] = {}
    for halo, cause in faults.items():
        by_cause.setdefault(cause.rstrip("."), []).append(str(labels[halo]) if labels else "")
    causes = list(by_cause.items())
    if rest := [name for _, names in causes[_MOST_CAUSES:] for name in names]:
        causes[_MOST_CAUSES:] = [("other faults, which the results give for each halo", rest)]
    for cause, names in causes:
        which = f"{len(names)} of {len(labels)} halos ({some(names)}): " if labels else ""
        yield f"{which}{cause}."
