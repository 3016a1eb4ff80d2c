"""How long the fit of a very rich halo will take. A progress bar cannot tell: it counts halos."""

import sys
import time
import warnings
from typing import TYPE_CHECKING

from torchhalo.errors import InputError
from torchhalo.processes import is_first_process
from torchhalo.progress import duration, progress_bar

if TYPE_CHECKING:
    from torchhalo.data.tracers import Tracers
    from torchhalo.model import HaloModel

_RICH = 20_000  # rows of one halo; the slowest models fit fewer within minutes
_TRIALS = (250, 250, 1000)  # rows; the first trial only fills the caches
_NOTABLE = 60.0  # seconds


def announce_cost(model: "HaloModel", tables: "list[Tracers]") -> None:
    """Time the model on samples of the richest halo, and extrapolate."""
    import torch

    counts = torch.cat([table.halo for table in tables]).bincount(minlength=1)
    most, halo = map(int, counts.max(0))
    if most < _RICH or not is_first_process():
        return
    taken = []
    try:
        with progress_bar("Timing a sample", sum(_TRIALS), True) as advance:
            for rows in _TRIALS:
                taken.append(_seconds(model, tables, halo, rows / most))
                advance(rows)
    except InputError:  # the fit itself will say why
        return
    (few, more), rows = taken[-2:], int(counts[counts >= _RICH].sum())
    seconds = more + (more - few) * rows / (_TRIALS[-1] - _TRIALS[-2])
    if seconds > _NOTABLE:
        print(
            f"Fitting {rows:,} rows may take about {duration(seconds)}, to judge by a sample of "
            "them. A random few thousand are far quicker, and usually as good: beyond that the "
            "error is set by departures from a spherical steady state.",
            file=sys.stderr,
            flush=True,
        )


def _seconds(model: "HaloModel", tables: "list[Tracers]", halo: int, share: float) -> float:
    step = max(round(1 / share), 1)
    samples = [table.select((table.halo == halo).nonzero()[::step, 0]) for table in tables]
    start = time.monotonic()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.fit(samples)
    return time.monotonic() - start
