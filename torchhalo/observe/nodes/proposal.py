"""Where to look for a row's true velocity.

Nodes that follow the errors alone fail where the errors are wider than the DF. They therefore
follow the errors times an envelope, a Gaussian that covers the DF. A missing component is simply
one whose error is infinite.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchhalo.numerics import guarded
from torchhalo.observe.nodes.face_value import SkyMotion


@dataclass(frozen=True)
class Proposal:
    """A Gaussian for each row, in units of its errors, so that errors of zero need no care."""

    centre: Tensor  # [rows, 3], in km/s
    width: Tensor
    mean: Tensor  # [rows, 3], from the centre
    factor: Tensor  # [rows, 3, 3]: the Cholesky factor of its precision
    errors: Tensor  # the precision of the errors alone
    sides: Tensor | None  # [rows, 3, 2]: the errors below and above, if any differ
    envelope: Tensor  # [rows, 1], in km/s
    constant: Tensor  # [rows, 1]: ln(error density / proposal density) at a velocity of zero

    @classmethod
    def of(cls, sky: SkyMotion, envelope: Tensor) -> "Proposal":
        """An uneven error is a split normal: `high` applies above the observed value."""
        low, high, precision = sky.low, sky.high, _precision(sky.correlation)
        missing, centre = sky.velocity.isnan(), sky.velocity.nan_to_num()
        envelope = envelope[:, None]
        width = torch.where(missing, envelope, low.maximum(high))
        gap = missing[:, None] | missing[..., None]
        errors, reach = precision.masked_fill(gap, 0), width / envelope
        factor = torch.linalg.cholesky_ex(errors + (reach**2).diag_embed()).L
        pull = reach * centre / envelope
        mean = -torch.cholesky_solve(pull[..., None], factor)[..., 0]
        below, above = (
            guarded.ratio(side, width, 1).clamp(min=0.01).masked_fill(missing, 1)
            for side in (low, high)
        )
        per_axis = torch.where(missing, math.sqrt(2 * math.pi) * envelope, 2 / (below + above))
        logs = (per_axis / factor.diagonal(dim1=1, dim2=2)).log()
        constant = (logs - 0.5 * ((centre / envelope) ** 2 + pull * mean)).sum(-1)
        eye = torch.eye(3, dtype=width.dtype, device=width.device)
        constant = constant + 0.5 * torch.where(gap, eye, precision).logdet()
        sides = None if alike(below, above) else torch.stack([below, above], -1)
        return cls(centre, width, mean, factor, errors, sides, envelope, constant[:, None])

    def select(self, rows: slice) -> "Proposal":
        return replace(self, **{k: x[rows] for k, x in vars(self).items() if x is not None})

    def at(self, turn: Tensor, normal: Tensor) -> tuple[Tensor, Tensor]:
        """Velocities [rows, 3, nodes], and ln(error density / proposal density) [rows, nodes].

        `normal` [n, nodes] holds standard normal numbers, of which `turn` [rows, 3, n] makes three.
        """
        spread = torch.linalg.solve_triangular(self.factor.mT, turn, upper=True)
        affine = torch.cat([spread, self.mean[..., None]], -1)
        offset = affine @ torch.cat([normal, torch.ones_like(normal[:1])])
        velocity = self.centre[..., None].addcmul(self.width[..., None], offset)
        parts = list(velocity.unbind(1))
        log_weight = self.constant.addcmul(dot(parts, parts), 0.5 / self.envelope**2)
        if self.sides is None:
            return velocity, log_weight
        pull = offset / torch.where(offset > 0, self.sides[..., 1:], self.sides[..., :1])
        excess = ((pull - offset) * (self.errors @ (pull + offset))).sum(1)
        return velocity, log_weight - 0.5 * excess


def dot(a: list[Tensor], b: list[Tensor]) -> Tensor:
    total = a[0] * b[0]
    for x, y in zip(a[1:], b[1:], strict=True):
        total = total.addcmul(x, y)
    return total


def alike(low: Tensor, high: Tensor) -> bool:
    """Whether the two sides of every error are equal, and no gradient needs to tell them apart."""
    return not (low.requires_grad or high.requires_grad) and torch.equal(low, high)


def _precision(correlation: Tensor) -> Tensor:
    precision = correlation.new_zeros(len(correlation), 3, 3)
    precision[:, 0, 0] = 1
    precision[:, 1, 1] = precision[:, 2, 2] = 1 / (1 - correlation**2)
    precision[:, 1, 2] = precision[:, 2, 1] = -correlation / (1 - correlation**2)
    return precision
