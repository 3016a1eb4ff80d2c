"""How many nodes a heliocentric row needs. experiments/error_nodes.py checks the choice."""

import math

import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.numerics.normal_rule import SIZES, NormalRule
from torchhalo.observe.nodes.errors import distance_errors
from torchhalo.observe.nodes.face_value import FaceValue, Kind

USUAL_DRAWS = 1024
# The most `roughness` that each of the tuned rules takes, at the usual number of draws.
_ROUGHNESS = (0.2, 0.35, 0.65, 1.1, 1.8, 3.0)
_LOPSIDED = 1.1  # a velocity's errors that differ by more have a kink that needs a lattice
_NARROW = 0.25  # in units of the dispersion; below it a lattice of an eighth of the draws is enough
_LATTICE_PER_TUNED = 16  # nodes for the same accuracy


def rules_of_rows(
    tracers: Tracers, observed: FaceValue, dispersion: Tensor, draws: int, seed: int, dense: bool
) -> tuple[Tensor, list[NormalRule]]:
    """Each row's place in a list of rules. With `dense`, they are all lattices."""
    sky = observed.sky
    assert sky is not None
    error, distance = sky.low.maximum(sky.high), torch.maximum(*distance_errors(tracers))[:, 0]
    largest, complete = error.amax(-1), observed.kind == Kind.FULL
    lattices = [NormalRule(size, seed) for size in (1, draws // 8, draws)]
    place = torch.where(complete & (largest <= _NARROW * dispersion), 1, 2)
    place = place.masked_fill(complete & (largest == 0) & (distance == 0), 0)
    if dense:
        return place, lattices
    rough = _roughness(observed, error, distance, dispersion)
    level = torch.bucketize(rough, rough.new_tensor(_ROUGHNESS))
    even = (error <= _LOPSIDED * sky.low.minimum(sky.high)).all(-1)
    tuned = complete & even & (level < len(SIZES))
    place = torch.where(tuned, len(lattices) + level, 2).masked_fill(place == 0, 0)
    return place, lattices + [_scaled(size, draws, seed) for size in SIZES]


def likely_nodes(tracers: Tracers, draws: int, dense: bool) -> Tensor:
    """[halos]: a generous guess at the mean number of a row's nodes, from the table alone."""
    wide = (tracers.get("v_los") + tracers.get("pmra")).isnan() | dense
    for name, limit in (("v_los", 40.0), ("pmra", 25.0), ("pmdec", 25.0), ("distance", 0.2)):
        low, high = tracers.errors(name)
        power = {"v_los": 0, "distance": -1}.get(name, 1)
        wide |= low.maximum(high) * tracers["distance"] ** power > limit
        if name != "distance":
            wide |= low.maximum(high) > _LOPSIDED * low.minimum(high)
    count, wide_count = (
        torch.bincount(halo, minlength=tracers.n_halos)
        for halo in (tracers.halo, tracers.halo[wide])
    )
    return _scaled(64, draws, 0).size + wide_count * (draws // 2) // count.clamp(min=1)


def _roughness(observed: FaceValue, error: Tensor, distance: Tensor, dispersion: Tensor) -> Tensor:
    """A row's errors over the scale on which f changes, weighted by what each costs a rule."""
    assert observed.sky is not None
    relative = (observed.sky.velocity - observed.sky.sun_velocity)[:, 1:].nan_to_num().norm(dim=1)
    across = error[:, 1:].amax(-1).hypot(distance * relative) / dispersion
    width = (across**2 + (4 * error[:, 0] / dispersion) ** 2 + (3 * distance) ** 2).sqrt()
    # f has its finest features at high energy, where the last bound orbits are.
    return width * (observed.speed2.sqrt() / (2 * dispersion)).clamp(min=1) ** 2


def _scaled(size: int, draws: int, seed: int) -> NormalRule:
    """The rule that takes the place of a tuned one of this size, when `draws` is not the usual."""
    wanted = math.ceil(size * draws / USUAL_DRAWS)
    if wanted > SIZES[-1]:
        return NormalRule(min(draws, _LATTICE_PER_TUNED * wanted), seed)
    return NormalRule(next(size for size in SIZES if size >= wanted), seed, tuned=True)
