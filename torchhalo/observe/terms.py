"""Rows that share one density, each a weighted sum over its own nodes.

An exact tracer has one node. Errors, missing velocities and normalisations all add nodes, so one
evaluation serves them all, for tensors and for jets.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchhalo.numerics.jet import value_of
from torchhalo.numerics.normal_rule import NormalRule
from torchhalo.observe.densities import Data, Density, Property
from torchhalo.observe.effect import Effect
from torchhalo.templates.base import Template

HostState = Mapping[str, Tensor]  # ln r_s, ln v_s and so on by name, each [..., hosts]

# Nodes evaluated at a time. On a CPU they should fit the cache; a GPU wants few, large kernels.
_BLOCK = {"cpu": 65_536}
_LARGE_BLOCK = 4_194_304


@dataclass(frozen=True)
class Term:
    density: Density
    data: dict[str, Tensor]  # each [rows, nodes] or [rows, 1]; `log_weight` is optional
    per_row: dict[str, Tensor] = field(default_factory=dict)  # each [rows]; `host` picks the state
    sampled: NormalRule | None = None  # the rule of an integral over errors, which a fit checks
    effects: tuple[Effect, ...] = ()  # which may move the nodes

    def __len__(self) -> int:
        return len(next(iter(self.data.values())))

    @property
    def n_nodes(self) -> int:
        return max(values.shape[1] for values in self.data.values())

    @property
    def points_in_a_block(self) -> int:
        """How many sets of parameters one row can take at once."""
        return max(1, self._budget // self.n_nodes)

    @property
    def _budget(self) -> int:
        return block_size(self.per_row["host"].device)

    def at_nodes(self, template: Template, state: HostState) -> Tensor:
        """ln of each node's contribution, [..., rows, nodes]."""
        return self.log_nodes(template, self.host(state), self.data)

    def host(self, state: HostState) -> Property:
        """A function that gives each row's own entry of the state, [..., rows, 1]."""
        return lambda name: state[name].index_select(-1, self.per_row["host"])[..., None]

    def moved(self, host: Property, data: Data) -> Data:
        """The nodes as the effects leave them."""
        for effect in self.effects:
            data = {**data, **effect.at_nodes(data, host)}
        return data

    def log_nodes(self, template: Template, host: Property, data: Data) -> Tensor:
        data, density = self.moved(host, data), self.density
        for effect in self.effects:
            density = effect.reshaped(density)
        values = density(template, host, data)
        return values + data["log_weight"] if "log_weight" in data else values

    def evaluate(self, template: Template, state: HostState) -> Tensor:
        """ln of each row's sum, [..., rows]."""
        return sum_over_nodes(self.at_nodes(template, state))

    def tempered(self, log_p: Tensor) -> Tensor:
        return log_p * self.per_row["weight"] if "weight" in self.per_row else log_p

    def blocks(self, points: int, compiled: bool = False) -> Iterator["Term"]:
        """Slices of a size that suits the device, for `points` sets of parameters at once."""
        rows = max(1, (8 if compiled else 1) * self._budget // max(1, points * self.n_nodes))
        if len(self) <= rows:
            yield self
            return
        count = len(self) // rows
        edges = [len(self) * k // count for k in range(count + 1)]
        for k in range(count):
            yield self._map(lambda x, k=k: x[edges[k] : edges[k + 1]])  # type: ignore[misc]

    def select(self, rows: Tensor) -> "Term":
        return self._map(lambda x: x.index_select(0, rows))

    def to(self, device: torch.device) -> "Term":
        return self._map(lambda x: x.to(device))

    def with_rows(self, **per_row: Tensor) -> "Term":
        return replace(self, per_row=self.per_row | per_row)

    def weighted(self, weight: Tensor) -> "Term":
        log_weight = safe_log(weight) + self.data.get("log_weight", 0)
        return replace(self, data=self.data | {"log_weight": log_weight})

    def _map(self, pick: Callable[[Tensor], Tensor]) -> "Term":
        data = {name: pick(values) for name, values in self.data.items()}
        return replace(self, data=data, per_row={k: pick(x) for k, x in self.per_row.items()})


def block_size(device: torch.device) -> int:
    return _BLOCK.get(device.type, _LARGE_BLOCK)


def sum_over_nodes(log_values: Tensor) -> Tensor:
    single = value_of(log_values).shape[-1] == 1
    return log_values[..., 0] if single else log_values.logsumexp(-1)


def safe_log(weight: Tensor) -> Tensor:
    """ln, with zero made tiny, because -inf turns second derivatives into NaN."""
    return weight.clamp(min=torch.finfo(weight.dtype).tiny).log()
