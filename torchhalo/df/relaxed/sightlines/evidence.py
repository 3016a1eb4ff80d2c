"""Integrate the coefficients out of one halo's likelihood in one potential, by Laplace's method.

Missing coordinates make ln L convex in places, and the determinant of its Hessian then has poles,
each a false peak of the evidence. The volume is therefore taken from the Fisher information, as
the rows' scores estimate it, which is positive and smooth. The Hessian serves to find the peak.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchhalo.df.relaxed.sightlines.blocks import Direct, Read, Reading, Summed
from torchhalo.df.relaxed.sightlines.grid import Projector

_MOST_STEPS, _TOLERANCE = 80, 1e-7  # the gain of a last step
_FLATTEST = 0.02  # of the prior's curvature
_LONGEST = 20.0  # the most that a step may expect to gain, unless there are thousands of rows


@dataclass(frozen=True)
class Factor:
    """Each row's (members' share x its sum / its selection's sum + outsiders)^weight."""

    rows: int  # these two are places in the list of blocks
    normalizer: int
    selection: Tensor
    weight: Tensor
    log_members: Tensor
    log_outsiders: Tensor | None


@dataclass(frozen=True)
class Peak:
    x: Tensor
    inverse: Tensor  # of minus the Hessian


@dataclass(frozen=True)
class Evidence:
    """f is exp(base + x . basis) on the grid, and x has a standard normal prior."""

    base: Tensor  # [radii, nodes]
    basis: Tensor  # [x, radii, nodes]
    projector: Projector
    blocks: Sequence[Reading | Direct]
    # For each term, p of its rows; then p of their radii, if that is to be divided out.
    factors: Sequence[tuple[Factor, ...]]

    @torch.no_grad()
    def climb(self, start: Tensor | None) -> Peak:
        x = self.base.new_zeros(len(self.basis)) if start is None else start
        state, inverse = State(self, x), x.diag()
        longest = max(_LONGEST, sum(float(own[0].weight.sum()) for own in self.factors) / 50)
        for _ in range(_MOST_STEPS if len(x) else 0):
            slope, hessian = state.slope(), state.hessian()
            if not hessian.isfinite().all():
                break
            curvature, axes = torch.linalg.eigh(-hessian)
            inverse = (axes / curvature.abs().clamp(min=_FLATTEST)) @ axes.T
            step = inverse @ slope
            if (gain := float(step @ slope)) < _TOLERANCE:
                return Peak(state.x + step, inverse)
            step = step * min(1.0, (longest / gain) ** 0.5, 3 / float(step.norm()))
            trials = (State(self, state.x + step * 0.4**k) for k in range(12))
            if (better := next((one for one in trials if one.value > state.value), None)) is None:
                break
            state = better
        return Peak(state.x, inverse)

    def log_table(self, x: Tensor) -> Tensor:
        return State(self, x).log_table

    def near(self, peak: Peak, steps: int = 2) -> "State":
        """The peak, from that of a nearby potential. Each step makes one more derivative exact."""
        state = State(self, peak.x)
        for _ in range(steps if len(peak.x) else 0):
            state = State(self, state.x + peak.inverse @ state.slope())
        return state


def one_by_one(evidences: Iterator[Evidence], start: Tensor | None) -> Iterator["State"]:
    """The peaks at points that may lie far apart."""
    for evidence in evidences:
        peak = evidence.climb(start)
        start = peak.x if peak.x.isfinite().all() else None
        yield evidence.near(peak)


def on_stencil(
    evidences: Iterator[Evidence], start: Tensor | None, size: int, joint: int
) -> Iterator["State"]:
    """The peaks at the points of a `stencil` in `size` parameters, each from those before it.

    Mixed derivatives of the volume are kept only among the first `joint`, which set the potential.
    """
    peak = (first := next(evidences)).climb(start)
    yield (middle := first.near(peak))
    up: list[State] = []
    for evidence in itertools.islice(evidences, size):
        up.append(evidence.near(peak))
        yield up[-1]
    for state, evidence in zip(up, evidences, strict=False):
        yield evidence.near(replace(peak, x=2 * middle.x - state.x), steps=1)
    for (i, j), evidence in zip(itertools.combinations(range(size), 2), evidences, strict=False):
        state = evidence.near(replace(peak, x=up[i].x + up[j].x - middle.x), int(j < joint))
        if j >= joint:
            state.log_volume = up[i].log_volume + up[j].log_volume - middle.log_volume
        yield state


class State:
    """ln(likelihood x prior) at one x, and its derivatives when they are asked for."""

    def __init__(self, model: Evidence, x: Tensor) -> None:
        self.model, self.x = model, x
        log_f = model.base + torch.tensordot(x, model.basis, 1)
        peak = log_f.detach().max()
        self.f = (log_f - peak).clamp(min=-500).exp()
        self.table = model.projector(self.f)
        self.log_table = self.table.log() + peak
        self.sums: list[Read | Summed] = [block.at(self.log_table, x) for block in model.blocks]
        self.rows = [[self._rows(factor) for factor in own] for own in model.factors]
        self.value = sum((f.weight @ log_p for f, log_p, _ in self._each()), -x @ x / 2)

    @functools.cached_property
    def log_volume(self) -> Tensor:
        return -torch.linalg.cholesky_ex(self.information()).L.diagonal().log().sum()

    def log_evidence(self) -> Tensor:
        return self.value + self.log_volume

    def per_tracer(self) -> list[tuple[Tensor, Tensor]]:
        """ln p of each term's rows, and the members' part of it."""
        found = []
        for (log_p, member), *rest in self.rows:
            ring = rest[0][0] if rest else 0.0
            found.append((log_p - ring, member - ring))
        return found

    def slope(self) -> Tensor:
        direct, _, nodes = self._adjoint(self._pulls())
        return self.model.basis.flatten(1) @ nodes + direct - self.x

    def information(self) -> Tensor:
        total = torch.ones_like(self.x).diag()
        if not len(total):
            return total
        means = self._means()[1]
        for factors, rows in zip(self.model.factors, self.rows, strict=True):
            parts = [
                (f.weight.sign() * (member - log_p).exp())[:, None] * _excess(f, means)
                for f, (log_p, member) in zip(factors, rows, strict=True)
            ]
            score = sum(parts[1:], parts[0])
            total = total + (score.T * factors[0].weight) @ score
        return total

    def hessian(self) -> Tensor:
        pulls, (jacobian, means) = self._pulls(), self._means()
        _, in_table, nodes = self._adjoint(pulls)
        basis, flat = self.model.basis.flatten(1), jacobian.flatten(0, 1)
        total = (basis * nodes) @ basis.T - (flat.T * in_table.flatten()) @ flat
        for block, mean, pull in zip(self.sums, means, pulls, strict=True):
            total = total + block.curvature(jacobian, mean, pull)
        for factor, log_p, member in self._each():
            chance, excess = (member - log_p).exp(), _excess(factor, means)
            total = total + (excess.T * (factor.weight * chance * (1 - chance))) @ excess
        return total - torch.ones_like(self.x).diag()

    def _rows(self, factor: Factor) -> tuple[Tensor, Tensor]:
        log_count = self.sums[factor.normalizer].log_sum[factor.selection]
        member = self.sums[factor.rows].log_sum - log_count + factor.log_members
        outsiders = factor.log_outsiders
        if outsiders is None:
            return member, member
        return torch.stack([member, outsiders]).logsumexp(0), member

    def _each(self) -> list[tuple[Factor, Tensor, Tensor]]:
        pairs = zip(self.model.factors, self.rows, strict=True)
        return [(f, *own) for factors, rows in pairs for f, own in zip(factors, rows, strict=True)]

    def _pulls(self) -> list[Tensor]:
        """d ln L / d log_sum of each block."""
        pulls = [torch.zeros_like(block.log_sum) for block in self.sums]
        for factor, log_p, member in self._each():
            pull = factor.weight * (member - log_p).exp()
            pulls[factor.rows] = pulls[factor.rows] + pull
            pulls[factor.normalizer] = pulls[factor.normalizer].index_add(
                0, factor.selection, -pull
            )
        return pulls

    def _adjoint(self, pulls: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """The slope of ln L: directly in x, in ln of the table, and in ln f at the grid's nodes."""
        direct, in_table = torch.zeros_like(self.x), torch.zeros_like(self.table)
        for block, pull in zip(self.sums, pulls, strict=True):
            tabulated, own = block.slopes(pull)
            direct, in_table = direct + own, in_table + tabulated
        nodes = self.f * self.model.projector.transposed(in_table / self.table)
        return direct, in_table, nodes.flatten()

    def _means(self) -> tuple[Tensor, list[Tensor]]:
        jacobian = self.model.projector(self.f * self.model.basis) / self.table
        jacobian = jacobian.movedim(0, -1).contiguous()
        return jacobian, [block.mean(jacobian) for block in self.sums]


def _excess(factor: Factor, means: list[Tensor]) -> Tensor:
    return means[factor.rows] - means[factor.normalizer][factor.selection]
