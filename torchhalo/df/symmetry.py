"""How far tracers are from the smooth, spherical steady state that a free DF assumes."""

import math

import torch
from torch import Tensor

from torchhalo.numerics.segments import segment_sum
from torchhalo.observe.nodes.face_value import Kind
from torchhalo.observe.selected import Selected


def lumpiness(selected: Selected) -> Tensor:
    """[halos]: chi^2 per degree of freedom of the moments that vanish in such a state.

    They are the dipole and quadrupole of the positions, the bulk motion, the rotation and the
    infall. It is about 1 for a mock, and grows with the number of tracers in a real halo. A table
    without directions cannot show it, and gets 0.
    """
    tracers, size, sky = selected.tracers, len(selected.count), selected.observed.sky
    if sky is not None:
        position = sky.sun_position + tracers["distance"][:, None] * sky.velocity.new_tensor(
            [1, 0, 0]
        )
        n, v = ((x[:, None] @ sky.axes)[:, 0] for x in (position, sky.velocity.nan_to_num()))
    elif tracers.frame == "cartesian":
        n, v = (torch.stack([tracers.get(p + axis) for axis in "xyz"], -1) for p in ("", "v"))
    else:
        return torch.zeros_like(selected.radius)
    n, v = (
        n / n.norm(dim=-1, keepdim=True),
        v.where(selected.observed.kind[:, None] == Kind.FULL, 0),
    )
    x, y, z = n.unbind(-1)
    quadrupole = [x * y, y * z, z * x, (x * x - y * y) / 2, (3 * z * z - 1) / math.sqrt(12)]
    infall = (n * v).sum(-1, keepdim=True)
    total = count = torch.zeros_like(selected.radius)
    for group in (n, torch.stack(quadrupole, -1), v, torch.linalg.cross(n, v), infall):
        sums, squares = segment_sum(torch.stack([group.T, group.T**2]), tracers.halo, size)
        # A group's components share one variance, so the sum does not depend on the axes.
        total = total + (sums**2).sum(0) / squares.mean(0).clamp(min=1e-30)
        count = count + len(sums) * (squares.sum(0) > 0)
    return total / count.clamp(min=1)
