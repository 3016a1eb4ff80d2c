"""One halo of a batch's fit, or a few."""

from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import torch

from torchhalo.inference.record import of_halos as df_of
from torchhalo.results.indexing import taker

if TYPE_CHECKING:
    from torchhalo.results.fit import Fit

# Any other field that holds tensors has a first dimension of halos, or of rows if it is named so.
_SHARED = ("labels", "names", "templates", "profile", "baryons", "settings", "faults")
_PER_ROW = ("tracer_", "effective_draws")


def part_of(fit: "Fit", places: int | list[int]) -> "Fit":
    """Rows keep their order. A file that did not store each row's halo gives a part with none."""
    assert fit.labels is not None
    chosen = [places] if isinstance(places, int) else places
    halo = fit.tracer_kind[:0].long() if fit.tracer_halo is None else fit.tracer_halo.long()
    new_place = halo.new_full((len(fit),), -1)
    new_place[chosen] = torch.arange(len(chosen), device=halo.device)
    rows = (new_place[halo] >= 0).nonzero().flatten()
    of_halos, of_rows = taker(places, len(fit)), taker(rows.tolist(), len(fit.tracer_kind))
    part: dict[str, Any] = {
        name: (of_rows if name.startswith(_PER_ROW) else of_halos)(getattr(fit, name))
        for name in (one.name for one in fields(fit))
        if name not in (*_SHARED, "df_record")
    }
    part["df_record"] = df_of(fit.df_record, chosen)
    part["faults"] = {k: fit.faults[old] for k, old in enumerate(chosen) if old in fit.faults}
    if isinstance(places, int):
        part["tracer_halo"] = None
        return replace(fit, **part, labels=None)
    part["tracer_halo"] = new_place[halo[rows]].int()
    return replace(fit, **part, labels=[fit.labels[k] for k in chosen])
