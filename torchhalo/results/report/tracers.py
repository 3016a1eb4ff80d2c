"""What a fit says about each tracer, as a table."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchhalo.data.described import Columns, described_table
from torchhalo.data.tracers import Tracers
from torchhalo.observe.nodes.face_value import Kind

if TYPE_CHECKING:
    from torchhalo.results.fit import Fit


class TracerPosteriors(Columns):
    """A dictionary of tensors [rows], whose `to_table` adds each row's name, halo and kind."""

    def __init__(
        self, columns: Mapping[str, Tensor], tables: Sequence[Tracers], fit: "Fit"
    ) -> None:
        super().__init__(columns)
        self._tables, self._fit = tables, fit

    def _repr_html_(self) -> str:
        return self.to_table()._repr_html_()

    def to_table(self) -> Any:
        tables, fit = self._tables, self._fit
        names = [name for table in tables for name in table.describe(torch.ones_like(table.halo))]
        labels: dict[str, Any] = {"name": names}
        if fit.labels is not None:
            halos = torch.cat([table.halo for table in tables]).numpy(force=True)
            labels["halo"] = np.asarray(fit.labels)[halos]
        labels["kind"] = [Kind(kind).name.lower() for kind in fit.tracer_kind.tolist()]
        return described_table(labels | self, meta=fit.settings)
