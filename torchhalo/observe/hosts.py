"""One fitted halo can stand for many hosts, which differ in columns that an effect reads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.numerics.segments import renumber, runs


@dataclass(frozen=True)
class Hosts:
    halo: Tensor  # [hosts]
    columns: Mapping[str, Tensor]  # each [hosts]

    @classmethod
    def of(cls, tracers: Tracers, names: Sequence[str]) -> tuple["Hosts | None", Tensor]:
        """Neighbouring rows with equal values share a host. Also returns each row's host."""
        if not names:
            return None, tracers.halo
        columns = {name: tracers.get(name) for name in names}
        host, first = runs([tracers.halo, *columns.values()])
        return cls(tracers.halo[first], {name: x[first] for name, x in columns.items()}), host

    def spread(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Each host's copy of its halo's parameters, with its own columns."""
        return {name: x.index_select(-1, self.halo) for name, x in values.items()} | {
            **self.columns
        }

    def select(self, keep: Tensor) -> "Hosts":
        """The hosts of the halos in a mask."""
        kept = keep[self.halo]
        return Hosts(renumber(keep)[self.halo[kept]], {k: x[kept] for k, x in self.columns.items()})

    def to(self, device: torch.device) -> "Hosts":
        return Hosts(self.halo.to(device), {k: x.to(device) for k, x in self.columns.items()})
