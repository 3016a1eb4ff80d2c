"""Integrals over measurement errors and missing velocities, at fixed nodes."""

import math

import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.numerics import guarded
from torchhalo.numerics.lattice import normal_lattice
from torchhalo.numerics.normal_rule import NormalRule
from torchhalo.observe.nodes.face_value import SkyMotion
from torchhalo.observe.nodes.phase_space import Points
from torchhalo.observe.nodes.proposal import Proposal, alike, dot
from torchhalo.observe.terms import block_size

# The width of the proposal's envelope, in units of the halo's dispersion. A lattice must cover the
# DF's tails. A tuned rule does best where it is like the DF, since what is left then varies least.
_ENVELOPE, _CLOSE_ENVELOPE = 2.0, 1.2
_LATTICE_AXES = [2, 0, 1, 3]  # outward, east, north, distance: proper motions take the best two
_TUNED_AXES = [3, 0, 1, 2]


def heliocentric_points(
    tracers: Tracers, sky: SkyMotion, dispersion: Tensor, rule: NormalRule, vectors: bool
) -> Points:
    """Possible true states of each row. A single node is the observed state itself."""
    normal, log_share = rule.nodes(dispersion)
    normal = normal[_TUNED_AXES if rule.tuned else _LATTICE_AXES]
    proposal = Proposal.of(sky, (_CLOSE_ENVELOPE if rule.tuned else _ENVELOPE) * dispersion)
    low, high = distance_errors(tracers)
    turn = torch.eye(4, dtype=normal.dtype, device=normal.device).expand(len(low), 4, 4)
    if rule.tuned:
        turn = _turn(proposal, sky, (low + high) / 2, dispersion)

    def states(rows: slice) -> tuple[Tensor, ...]:
        velocity, log_weight = proposal.select(rows).at(turn[rows, :3], normal)
        ratio = distance_ratio(low[rows], high[rows], turn[rows, 3] @ normal)
        # The Jacobian from the observables to (x, v) goes as distance^4.
        log_weight = log_weight.add(ratio.log(), alpha=4.0) + log_share
        distance = tracers["distance"][rows, None]
        return log_weight, *_from_centre(sky.select(rows), distance, ratio, velocity, vectors)

    step = max(1, block_size(normal.device) // rule.size)
    blocks = [states(slice(start, start + step)) for start in range(0, len(low), step)]
    log_weight, r, v_r, v_t, *rest = map(torch.cat, zip(*blocks, strict=True))
    galactic = (rest[0], rest[1]) if vectors else None
    return Points(r, v_r, v_t, log_weight, galactic, sampled=rule if rule.size > 1 else None)


def heliocentric_radii(tracers: Tracers, sky: SkyMotion, draws: int) -> tuple[Tensor, Tensor]:
    """Possible true radii of rows with no velocity, and their ln weights."""
    depth = normal_lattice(draws, 1, 0, sky.velocity)[:, 0]
    ratio = distance_ratio(*distance_errors(tracers), depth)
    outward, east, north = sky.sun_position[..., None].unbind(1)
    r = ((outward + ratio * tracers["distance"][:, None]) ** 2 + east**2 + north**2).sqrt()
    return r, 2 * ratio.log() - math.log(draws)


def distance_errors(tracers: Tracers) -> tuple[Tensor, Tensor]:
    """The lower and upper error over the distance, each [rows, 1]."""
    low, high = ((error / tracers["distance"])[:, None] for error in tracers.errors("distance"))
    return low, high


def _from_centre(
    sky: SkyMotion, distance: Tensor, ratio: Tensor, velocity: Tensor, vectors: bool
) -> tuple[Tensor, ...]:
    """r, v_r and v_t at `ratio` times the distance; then the vectors of `Points`, if asked."""
    # A proper motion is a velocity relative to the Sun, divided by the distance.
    sun = sky.sun_velocity[..., None]
    v = [velocity[:, 0], *(sun[:, k].addcmul(velocity[:, k] - sun[:, k], ratio) for k in (1, 2))]
    x = list(sky.sun_position[..., None].unbind(1))
    x[0] = x[0] + ratio * distance
    r = (x[1] ** 2 + x[2] ** 2).addcmul(x[0], x[0]).sqrt()
    v_r = dot(x, v) / r
    v_t = dot(v, v).addcmul(v_r, v_r, value=-1.0).clamp(min=1e-12).sqrt()
    if not vectors:
        return r, v_r, v_t
    position, motion = (torch.stack(torch.broadcast_tensors(*y), -1) @ sky.axes for y in (x, v))
    return r, v_r, v_t, position / r[..., None], motion


def _turn(proposal: Proposal, sky: SkyMotion, error: Tensor, dispersion: Tensor) -> Tensor:
    """A rotation [rows, 4, 4] that leaves the velocity across the sky to east and north alone.

    A change of distance moves that velocity too, along which f varies fastest. After the rotation,
    the last axis changes the distance and the proper motion together, and keeps their product.
    """
    relative = proposal.centre + proposal.width * proposal.mean - sky.sun_velocity
    moved = relative * error / (proposal.width + 1e-3 * dispersion[:, None])
    across = (proposal.factor[:, 1:, 1:] * moved[:, 1:, None]).sum(1)
    eye = torch.eye(4, dtype=across.dtype, device=across.device)
    still = torch.nn.functional.pad(-across, (1, 1)) + eye[3]
    # A reflection that takes the last axis to minus that direction; it is smooth in the data.
    mirror = still / still.norm(dim=1, keepdim=True) + eye[3]
    return eye - mirror[..., None] * (mirror / mirror[:, 3:])[:, None]


def distance_ratio(low: Tensor, high: Tensor, normal: Tensor) -> Tensor:
    """True over observed distance, at the quantiles of `normal` in its split normal; above zero."""
    if alike(low, high):
        return (low * normal + 1.0).clamp(min=1e-3)
    share = guarded.ratio(low, low + high, 0.5).clamp(1e-6, 1 - 1e-6)
    below, above = ((side * normal / math.sqrt(2)).erfc() / 2 for side in (-1, 1))
    nearer = below < share
    tail = torch.where(nearer, below / share, above / (1 - share))
    return (1 + torch.special.ndtri(tail / 2) * torch.where(nearer, low, -high)).clamp(min=1e-3)
