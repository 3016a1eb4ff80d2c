"""The likelihood of any DF in any potential, for rows that lack a depth or two velocities."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Self, TypeVar

import torch
from torch import Tensor

from torchhalo.df.relaxed.basis import Extent, prior_widths
from torchhalo.df.relaxed.coefficients import Sheet
from torchhalo.df.relaxed.likelihood import RelaxedLikelihood, as_points, in_double
from torchhalo.df.relaxed.nodes import phase_space_terms
from torchhalo.df.relaxed.sightlines.basis import BEYOND_WIDTH, WIDTHS, OrbitSizes
from torchhalo.df.relaxed.sightlines.blocks import Direct, Reading, scaled_by
from torchhalo.df.relaxed.sightlines.evidence import (
    Evidence,
    Factor,
    State,
    on_stencil,
    one_by_one,
)
from torchhalo.df.relaxed.sightlines.grid import TOP, Grid
from torchhalo.df.relaxed.sightlines.outsiders import Shares
from torchhalo.df.relaxed.sightlines.rows import (
    SERVED,
    binned,
    from_table,
    is_photometry,
    reading,
    table_normalizer,
    table_terms,
)
from torchhalo.df.relaxed.trial import Trial
from torchhalo.errors import InputError
from torchhalo.numerics import jet
from torchhalo.numerics.differences import from_stencil
from torchhalo.numerics.segments import segment_range
from torchhalo.observe.densities import Data
from torchhalo.observe.effect import Values
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.likelihood import Evaluator
from torchhalo.observe.selected import Selected
from torchhalo.observe.terms import HostState, Term

T = TypeVar("T")

_POINTS_AT_ONCE = 24
_CORE = 0.2  # of the tracers' inner radius: the grid is no finer further in
_MARGIN = 1.15  # by which distance errors may carry a row past the window, and stay on the grid


@dataclass(frozen=True)
class SightlineLikelihood(RelaxedLikelihood):
    """Halos and points are taken one at a time, since each one's table fills the cache."""

    speed: Tensor = field(default_factory=lambda: torch.zeros(0))  # [halos]: the grid's unit
    projected: bool = False
    depth: float | None = None  # in units of R200
    given_radius: bool = False  # whether the rows with velocities may be chosen by radius

    per_row: bool = False  # whether each row's own p is wanted, so that none may be binned

    _by_size = True

    @classmethod
    def of(cls, selected: Selected) -> "SightlineLikelihood":
        extent, population, options = Extent.of(selected), selected.population, selected.options
        projected = selected.tracers.frame == "projected"

        def terms() -> Iterator[tuple[Tensor, Term]]:
            yield from table_terms(selected, extent)
            kind = selected.observed.kind
            if len(rest := (~torch.isin(kind, kind.new_tensor(SERVED))).nonzero().flatten()):
                yield from phase_space_terms(selected, rest)

        plain = selected.likelihood(
            lambda limits, halo: (table_normalizer(selected, limits, halo, extent), terms())
        )
        if plain.hosts is not None:
            raise InputError(
                "a projected stack with a power law takes only a template in a bare NFW halo. Fit "
                "the hosts in bins of their property instead."
            )
        photometry = is_photometry(selected)
        marked = tuple(t.with_rows(photometry=photometry[t.per_row["row"]]) for t in plain.terms)
        unknown = population.selection.has_unknown_completeness
        free = population.freedom == Freedom.FREE
        return cls(
            **vars(replace(plain, terms=marked)),
            extent=extent,
            freedom=population.freedom,
            unknown_completeness=unknown and not projected,
            speed=_grid_speed(selected, extent),
            projected=projected,
            depth=options.depth or (None if free else population.template.info.depth),
            given_radius=projected and (unknown or bool(photometry.any())),
        )

    def of_halos(self, values: Values, compiled: Evaluator | None = None) -> Tensor:
        like = jet.value_of(values["lg_m200"])
        prior = Shares.log_prior(values, self.freedom) if self._mixes else 0.0
        if jet.is_jet(*values.values()):
            points, inputs, steps = self._stencil(values)
            return from_stencil(self._about_first(points)[1], inputs, steps) + prior
        totals = self._each(as_points(values), lambda state: state.log_evidence(), close=False)
        return _stacked(totals, like.new_zeros(like[..., 0].numel())).view_as(like).to(like) + prior

    def per_tracer(self, values: Values) -> Iterator[tuple[Term, Tensor, Tensor]]:
        moving = jet.is_jet(*values.values())
        points, inputs, steps = self._stencil(values) if moving else (as_points(values), [], [])
        found = replace(self, per_row=True)._each(points, State.per_tracer, close=moving)
        like = jet.value_of(values["lg_m200"])
        for halo, at_points in enumerate(found):
            owned = (t.select((t.per_row["host"] == halo).nonzero().flatten()) for t in self.terms)
            for k, term in enumerate(filter(len, owned)):
                log_p, member = (torch.stack([one[k][n] for one in at_points]) for n in (0, 1))
                if moving:
                    host = term.per_row["host"]
                    own = from_stencil(log_p, inputs, steps, lambda x, host=host: x[host])  # type: ignore[misc]
                    member = member[0]
                else:
                    own, member = (x.view(*like.shape[:-1], -1) for x in (log_p.to(like), member))
                yield term, own, member.to(like) if self._mixes else own

    def node_weights(self, values: Values) -> Callable[[Term], Tensor]:
        like, points = values["lg_m200"], as_points(values)
        best = self._solved(points, None)[0]
        trial, scaled = self._trial(points), scaled_by(self._widths, best)

        def at_nodes(term: Term) -> Tensor:
            if term.density is from_table:
                log_nodes = self._read(term, points, best)
            else:
                log_nodes = trial.sheet(in_double(term), term.per_row["host"]).log_nodes(scaled)
            return log_nodes.reshape(*like.shape[:-1], len(term), -1).to(like)

        return at_nodes

    def to(self, device: torch.device) -> Self:
        return replace(super().to(device), speed=self.speed.to(device))

    def select(self, keep: Tensor) -> Self:
        return replace(super().select(keep), speed=self.speed[keep])

    @property
    def _widths(self) -> Tensor:
        own = [[*row, 0.0 if k else BEYOND_WIDTH] for k, row in enumerate(WIDTHS)]
        own = own if self.projected else WIDTHS
        return prior_widths(self.freedom, self.unknown_completeness, self.speed, own)

    def _trial(self, values: Values) -> Trial:
        open_ended = self.projected and self.freedom == Freedom.FREE
        return replace(super()._trial(values), family=OrbitSizes, open_ended=open_ended)

    def _about_first(self, points: Values) -> tuple[Tensor, Tensor]:
        best, total = self._peaks(points, close=True)
        self.last[:] = [best[:1].nan_to_num()]
        return best, total

    def _solved(self, points: Values, start: Tensor | None) -> tuple[Tensor, Tensor]:
        return self._peaks(points, close=False)

    def _information(self, point: Values) -> Tensor:
        found = self._each(point, lambda state: state.information(), close=False)
        return _stacked(found, torch.ones_like(self._widths[self._widths > 0]).diag()[None])[0]

    def _peaks(self, points: Values, close: bool) -> tuple[Tensor, Tensor]:
        found = self._each(points, lambda s: torch.cat([s.x, s.log_evidence()[None]]), close)
        both = _stacked(
            found, self.speed.new_zeros(len(points["lg_c"]), int(self._widths.count_nonzero()) + 1)
        )
        return both[..., :-1], both[..., -1]

    def _each(self, points: Values, measure: Callable[[State], T], close: bool) -> list[list[T]]:
        """`measure` at each halo's peak at each point. With `close` the points are a stencil."""
        found: list[list[T]] = []
        size, joint = math.isqrt(2 * len(points["lg_c"])) - 1, 2 + len(self.mass_model.parameters)
        for halo, (alone, own) in enumerate(self._halos(points)):
            start, evidences = self.last[0][0, halo] if self.last else None, alone._evidences(own)
            states = (
                on_stencil(evidences, start, size, joint) if close else one_by_one(evidences, start)
            )
            found.append(list(map(measure, states)) if alone.terms else [])
        return found

    def _halos(self, points: Values) -> Iterator[tuple[Self, Values]]:
        index = torch.arange(len(self.speed), device=self.speed.device)
        for halo in range(len(index)):
            alone = self if len(index) == 1 else self.select(index == halo)
            yield alone, {name: x[:, halo, None] for name, x in points.items()}

    @property
    def _grid(self) -> Grid:
        """Of a likelihood with one halo."""
        extent, margin = self.extent.map(lambda x: x[0]), 1.0 if self.projected else _MARGIN
        core = _CORE * extent.near
        inner = (extent.inner / margin).maximum(_CORE * core)
        radial = not self.projected and "cosine" not in self.normalizer.data
        return Grid(inner, margin * extent.outer, core, self.speed[0], self.projected, radial)

    def _evidences(self, points: Values) -> Iterator[Evidence]:
        """Of a likelihood with one halo, at each point."""
        grid, nodes = self._grid, self._grid.term()
        projector, readings = grid.projector(), _Readings(grid)
        terms, normalizer = list(map(in_double, self.terms)), in_double(self.normalizer)
        terms = terms if self.per_row else list(map(binned, terms))
        for part in zip(*(x.split(_POINTS_AT_ONCE) for x in points.values()), strict=True):
            trial = self._trial(dict(zip(points, part, strict=True)))
            on_grid = trial.sheet(nodes, nodes.per_row["host"])
            own = [
                None if t.density is from_table else trial.sheet(t, t.per_row["host"])
                for t in terms
            ]
            for k, r200 in enumerate(trial.halo.r200[:, 0]):
                if self.projected and self.depth is not None:
                    projector = grid.projector(self.depth * r200)
                state = {name: x[k] for name, x in trial.state.items()}
                sheets = [sheet and sheet.at(k) for sheet in own]
                rows = self._factors(state, zip(terms, sheets, strict=True), normalizer, readings)
                yield Evidence(*self._flattened(on_grid.at(k)), projector, *rows)

    def _flattened(self, sheet: Sheet) -> tuple[Tensor, Tensor]:
        """ln f and its basis on the grid."""
        base = sheet.base[0].expand_as(sheet.term.data["momentum2"])
        inner = torch.stack([torch.ones_like(base), *(x[0] for x in sheet.inner)])
        b, m = (widths := self._widths).nonzero().T
        outer = widths[b, m, None, None] * sheet.outer[0].transpose(0, 1)[m]
        return base.flatten(1), (inner[b] * outer[..., None, :]).flatten(2)

    def _factors(
        self,
        state: HostState,
        terms: Iterable[tuple[Term, Sheet | None]],
        normalizer: Term,
        readings: "_Readings",
    ) -> tuple[list[Reading | Direct], list[tuple[Factor, ...]]]:
        shares = Shares(self.template, self.freedom, state, self._mixes)
        blocks: list[Reading | Direct] = []

        def added(data: Data, sheet: Sheet | None = None) -> int:
            blocks.append(Direct(sheet, self._widths) if sheet else readings.of(len(blocks), data))
            return len(blocks) - 1

        window = normalizer.moved(normalizer.host(state), normalizer.data)
        factors, windows = [], {}
        for term, sheet in terms:
            own, photometry = term.per_row["selection"], bool(term.per_row["photometry"][0])
            if photometry not in windows:  # photometry has no window in velocity
                whole = {k: x for k, x in window.items() if not photometry or k in _PLACE}
                windows[photometry] = added(whole), whole
            place, whole = windows[photometry]
            data = term.moved(term.host(state), term.data) if term.density is from_table else {}
            parts = [(data, 1.0)]
            if self.given_radius and not photometry:
                ring = {k: x for k, x in data.items() if k not in _VELOCITY}
                parts.append((ring | {"vmax": whole["vmax"][own]}, -1.0))
            weight = term.tempered(self.speed.new_ones(len(term)))
            factors.append(
                tuple(
                    Factor(added(x, sheet), place, own, sign * weight, *shares.of(x, whole, own))
                    for x, sign in parts
                )
            )
        return blocks, factors

    def _read(self, term: Term, points: Values, best: Tensor) -> Tensor:
        """ln of each node's part in its row, summed over velocities unless it has `v_los`."""
        found = best.new_zeros(len(best), *term.data["r"].shape)
        for halo, (alone, own) in enumerate(self._halos(points)):
            rows = (term.per_row["host"] == halo).nonzero().flatten()
            if not (alone.terms and len(rows)):
                continue
            block = reading(alone._grid, in_double(term.select(rows)).data)
            for k, evidence in enumerate(alone._evidences(own)):
                read = block.at(evidence.log_table(best[k, halo]), best[k, halo])
                found[k, rows] = read.share.sum(-1).log() + read.log_sum[:, None]
        return found


_PLACE = ("r", "log_r", "log_weight")
_VELOCITY = ("v_los", "normal", "log_share")


@dataclass(frozen=True)
class _Readings:
    """Keeps each block's reading for as long as no effect moves its rows."""

    grid: Grid
    kept: dict[int, tuple[Data, Reading]] = field(default_factory=dict)

    def of(self, place: int, data: Data) -> Reading:
        before = self.kept[place][0] if place in self.kept else None
        if before is None or not all(_same(x, before[name]) for name, x in data.items()):
            self.kept[place] = data, reading(self.grid, data)
        return self.kept[place][1]


def _same(a: Tensor, b: Tensor) -> bool:
    return a is b or (not a.requires_grad and torch.equal(a, b))


def _stacked(found: list[list[Tensor]], empty: Tensor) -> Tensor:
    """[points, halos, ...], with `empty` for a halo that has no tracers."""
    return torch.stack([torch.stack(own) if own else empty.double() for own in found], 1)


def _grid_speed(selected: Selected, extent: Extent) -> Tensor:
    """The dispersion, or more if the table must reach a fast row that is no interloper."""
    speed, observed = extent.dispersion2.sqrt(), selected.observed
    if selected.options.outsiders:
        return speed
    slowest = (observed.speed2 + 1e-6).sqrt()
    if observed.variance is not None:
        slowest = slowest - 3 * (observed.variance + 1e-6).sqrt()
    fastest = segment_range(slowest, selected.tracers.halo, len(speed))[1]
    return speed.fmax(fastest.double() * (1.1 / TOP))
