"""Blocks of rows, each a sum over nodes, with the derivatives of its logarithm.

A `Reading` takes its nodes from the table, and a `Direct` block from f itself. x is the vector of
coefficients in units of their prior's width.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchhalo.df.relaxed.coefficients import Sheet

_NODES_AT_ONCE = 40_000


@dataclass(frozen=True)
class Reading:
    """Nodes are the products of some places and some velocities."""

    places: Tensor  # [rows, d, the table's places]
    velocities: Tensor  # [rows, n, the table's velocities]
    log_weight: Tensor  # [rows, d, n]

    def at(self, log_table: Tensor, x: Tensor) -> "Read":
        log_nodes = (self.places @ log_table) @ self.velocities.mT + self.log_weight
        log_sum = log_nodes.flatten(1).logsumexp(1)
        return Read(self, log_sum, (log_nodes - log_sum[:, None, None]).exp())


@dataclass(frozen=True)
class Read:
    reading: Reading
    log_sum: Tensor  # [rows]
    share: Tensor  # of each node in its row

    def slopes(self, weight: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """Those of the weighted sum of `log_sum`: in ln of the table, and directly in x."""
        spread = (weight[:, None, None] * self.share) @ self.reading.velocities
        return self.reading.places.flatten(0, 1).T @ spread.flatten(0, 1), 0.0

    def mean(self, jacobian: Tensor) -> Tensor:
        """d log_sum / dx [rows, x], from d ln table / dx [places, velocities, x]."""
        found = []
        for rows in self._parts():
            spread = self.reading.places[rows].mT @ (
                self.share[rows] @ self.reading.velocities[rows]
            )
            found.append(spread.flatten(1) @ jacobian.flatten(0, 1))
        return torch.cat(found)

    def curvature(self, jacobian: Tensor, mean: Tensor, weight: Tensor) -> Tensor | float:
        """The weighted sum of each row's covariance of that slope over its nodes."""
        if self.share[0].numel() == 1:
            return 0.0
        total = -(mean.T * weight) @ mean
        for rows in self._parts():
            along = (self.reading.places[rows] @ jacobian.flatten(1)).unflatten(
                -1, jacobian.shape[1:]
            )
            slope = (self.reading.velocities[rows, None] @ along).flatten(0, 2)
            total = (
                total + (slope.T * (weight[rows, None, None] * self.share[rows]).flatten()) @ slope
            )
        return total

    def _parts(self) -> list[slice]:
        step = max(1, _NODES_AT_ONCE // (self.share[0].numel() + 16))
        return [slice(start, start + step) for start in range(0, len(self.share), step)]


@dataclass(frozen=True)
class Direct:
    """Rows that the table cannot serve, such as those with a whole velocity."""

    sheet: Sheet
    widths: Tensor

    def at(self, log_table: Tensor, x: Tensor) -> "Summed":
        log_sum, mean, covariance = self.sheet.moments(scaled_by(self.widths, x)[None, None])
        used = _used(self.widths)
        covariance = None if covariance is None else used @ covariance[0] @ used.T
        return Summed(log_sum[0], mean[0] @ used.T, covariance)


@dataclass(frozen=True)
class Summed:
    log_sum: Tensor
    slope: Tensor
    covariance: Tensor | None

    def slopes(self, weight: Tensor) -> tuple[Tensor | float, Tensor | float]:
        return 0.0, weight @ self.slope

    def mean(self, jacobian: Tensor) -> Tensor:
        return self.slope

    def curvature(self, jacobian: Tensor, mean: Tensor, weight: Tensor) -> Tensor | float:
        return 0.0 if self.covariance is None else torch.tensordot(weight, self.covariance, 1)


def scaled_by(widths: Tensor, x: Tensor) -> Tensor:
    """The coefficients [..., b, m]. x has an entry only where the width is not zero."""
    return (x @ _used(widths)).unflatten(-1, widths.shape)


def _used(widths: Tensor) -> Tensor:
    return widths.flatten().diag()[widths.flatten() > 0]
