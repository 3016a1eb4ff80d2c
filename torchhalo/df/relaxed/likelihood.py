"""The likelihood with a DF's coefficients integrated out, in any potential."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhalo.df.relaxed.basis import Extent, prior_widths
from torchhalo.df.relaxed.coefficients import Coefficients
from torchhalo.df.relaxed.fitted import FittedDF, padding
from torchhalo.df.relaxed.nodes import orbit_nodes
from torchhalo.df.relaxed.trial import Trial
from torchhalo.numerics import jet
from torchhalo.numerics.differences import from_stencil, stencil
from torchhalo.observe.effect import Values
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.likelihood import Evaluator, Likelihood, state_of
from torchhalo.observe.selected import Selected
from torchhalo.observe.terms import HostState, Term
from torchhalo.physics.halo import Halo

MASS_OFFSET = "mass_offset"
_SHARE = "interloper_fraction"
_NODES_AT_ONCE = 600_000  # times the points
_STEP, _SHARE_OF_SCALE = 5e-4, 2.5e-4  # of differences: in lg M and lg c, and in other parameters


@dataclass(frozen=True)
class RelaxedLikelihood(Likelihood):
    """It works in float64. Jets are found by differences, since each value takes a search."""

    extent: Extent
    freedom: Freedom
    unknown_completeness: bool
    # The coefficients at the optimiser's last point, from which the next search starts.
    last: list[Tensor] = field(default_factory=list, repr=False)

    _by_size: ClassVar[bool] = False

    @classmethod
    def of(cls, selected: Selected) -> "RelaxedLikelihood":
        extent, population = Extent.of(selected), selected.population
        if population.freedom != Freedom.FREE and selected.options.mass_model.is_bare_nfw:
            plain = selected.likelihood()
        else:
            plain = selected.likelihood(
                lambda limits, halo: orbit_nodes(selected, limits, halo, extent)
            )
        unknown = population.selection.has_unknown_completeness
        return cls(
            **vars(plain), extent=extent, freedom=population.freedom, unknown_completeness=unknown
        )

    def of_halos(self, values: Values, compiled: Evaluator | None = None) -> Tensor:
        if jet.is_jet(*values.values()):
            points, inputs, steps = self._stencil(values)
            return from_stencil(self._about_first(points)[1], inputs, steps)
        like, totals = values["lg_m200"], []
        for part in self._in_parts(as_points(values)):
            coefficients = self._coefficients(part)
            best, total = coefficients.solve(coefficients.zero())
            sheets = (*coefficients.tracers, coefficients.normalizer)
            if any(sheet.base.requires_grad for sheet in sheets) or self._mixes:
                total = coefficients.differentiable(best)
            totals.append(total)
        return torch.cat(totals).view(like.shape).to(like.dtype)

    def host_state(self, values: Values) -> HostState:
        return self._trial(values).state

    def per_tracer(self, values: Values) -> Iterator[tuple[Term, Tensor, Tensor]]:
        points, inputs, steps = self._stencil(values)
        best = self._about_first(points)[0]
        for term, (log_p, member) in zip(
            self.terms, self._coefficients(points).per_tracer(best), strict=True
        ):
            halo = self.halo_of_rows(term)
            own = from_stencil(log_p, inputs, steps, lambda x, halo=halo: x[halo])  # type: ignore[misc]
            yield term, own, own if member is log_p else member[0].to(jet.value_of(own))

    def node_weights(self, values: Values) -> Callable[[Term], Tensor]:
        like, points = values["lg_m200"], as_points(values)
        best = torch.cat([self._solved(part, None)[0] for part in self._in_parts(points)])
        trial = self._trial(points)
        scaled = best.unflatten(-1, self._widths.shape) * self._widths

        def at_nodes(term: Term) -> Tensor:
            log_nodes = trial.sheet(in_double(term), self.halo_of_rows(term)).log_nodes(scaled)
            return log_nodes.flatten(-2).reshape(*like.shape[:-1], len(term), -1).to(like)

        return at_nodes

    @torch.no_grad()
    def fitted(self, values: Values) -> FittedDF:
        """The free DF of each halo, at parameters [halos]."""
        names = ["lg_m200", "lg_c", *(parameter.name for parameter in self.mass_model.parameters)]
        moved = stencil([values[name] for name in names], [_STEP] * len(names))
        points = {name: x.expand_as(moved[0]) for name, x in as_points(values).items()}
        points |= dict(zip(names, moved, strict=True))
        best = self._about_first(points)[0]
        matrix = padding(self._widths, self._by_size, self._trial(points).open_ended)
        information = self._information({name: x[:1] for name, x in points.items()})
        root = torch.linalg.cholesky_ex(torch.linalg.inv_ex(information).inverse).L
        return FittedDF(
            coefficients=best[0] @ matrix.T,
            response=matrix @ ((best[1 : len(names) + 1] - best[0]) / _STEP).permute(1, 2, 0),
            factor=torch.linalg.qr(pad(matrix @ root, (0, len(matrix))).mT).R.mT,  # made square
            extent=torch.stack(list(vars(self.extent).values()), -1),
            by_size=torch.full_like(self.extent.inner, self._by_size, dtype=torch.bool),
        )

    def to(self, device: torch.device) -> Self:
        return replace(super().to(device), extent=self.extent.map(lambda x: x.to(device)), last=[])

    def select(self, keep: Tensor) -> Self:
        extent, last = self.extent.map(lambda x: x[keep]), [x[:, keep] for x in self.last]
        return replace(super().select(keep), extent=extent, last=last)

    @property
    def _widths(self) -> Tensor:
        return prior_widths(self.freedom, self.unknown_completeness, self.extent.inner)

    @property
    def _mixes(self) -> bool:
        return any(effect.admits_outsiders for effect in self.effects)

    def _stencil(self, values: Values) -> tuple[Values, list[Tensor], list[float]]:
        """Points about jets, moved in the parameters that this population depends on."""
        own = [*self.mass_model.parameters, *(p for e in self.effects for p in e.parameters)]
        if MASS_OFFSET in values:  # only the sum matters
            offset, own = values[MASS_OFFSET], [p for p in own if p.name != MASS_OFFSET]
            values = {**values, "lg_m200": values["lg_m200"] + offset, MASS_OFFSET: offset * 0.0}
        steps = {"lg_m200": _STEP, "lg_c": _STEP} | {p.name: _SHARE_OF_SCALE * p.scale for p in own}
        if self.freedom == Freedom.FREE:
            steps.pop("log_neighbours", None)
        # A share is moved in its logarithm, since it may be smaller than any fixed step.
        steps |= {name: 4 * _STEP for name in steps if name == _SHARE}
        inputs = [values[name].log() if name == _SHARE else values[name] for name in steps]
        points = dict(zip(steps, stencil(inputs, list(steps.values())), strict=True))
        points = {name: x.exp() if name == _SHARE else x for name, x in points.items()}
        fixed = {
            name: jet.value_of(x).double().expand_as(points["lg_c"]) for name, x in values.items()
        }
        return fixed | points, inputs, list(steps.values())

    def _about_first(self, points: Values) -> tuple[Tensor, Tensor]:
        """`Coefficients.solve` at points that all lie close to the first."""
        first = {name: x[:1] for name, x in points.items()}
        found = [self._solved(first, self.last[0] if self.last else None)]
        self.last[:] = [found[0][0].nan_to_num()]
        for part in self._in_parts({name: x[1:] for name, x in points.items()}):
            found.append(self._solved(part, self.last[0]))
        best, total = zip(*found, strict=True)
        return torch.cat(best), torch.cat(total)

    def _information(self, point: Values) -> Tensor:
        """The coefficients' precision [halos, x, x] at the point that was last solved."""
        return self._coefficients(point).information(self.last[0])[0]

    def _solved(self, points: Values, start: Tensor | None) -> tuple[Tensor, Tensor]:
        coefficients = self._coefficients(points)
        return coefficients.solve(coefficients.zero() + (0 if start is None else start))

    def _in_parts(self, points: Values) -> Iterator[Values]:
        terms = (*self.terms, self.normalizer)
        nodes = sum(max(x.numel() for x in term.data.values()) for term in terms)
        most = max(1, _NODES_AT_ONCE // max(1, nodes))
        for part in zip(*(x.split(most) for x in points.values()), strict=True):
            yield dict(zip(points, part, strict=True))

    def _trial(self, values: Values) -> Trial:
        halo, rest = self.host_halos(values)
        # A template knows nothing of baryons, so its units are those of the whole mass.
        whole = halo.lg_m200 if halo.baryons is None else halo.enclosed_mass(halo.r200).log10()
        plain, hosts = Halo(whole, halo.lg_c, halo.cosmology), self.hosts
        state = state_of(plain, rest, self.template, self.effects)
        extent = self.extent if hosts is None else self.extent.map(lambda x: x[hosts.halo])
        return Trial(
            halo, plain, state, extent, self.template, self.freedom, self.unknown_completeness
        )

    def _coefficients(self, points: Values) -> Coefficients:
        trial = self._trial(points)
        *tracers, normalizer = (
            trial.sheet(in_double(term), self.halo_of_rows(term))
            for term in (*self.terms, self.normalizer)
        )

        def mix(term: Term, log_p: Tensor) -> tuple[Tensor, Tensor]:
            return self._mixed(log_p, term, trial.state)

        size = len(self.extent.inner)
        return Coefficients(tracers, normalizer, self._widths, size, mix if self._mixes else None)


def as_points(values: Values) -> Values:
    """Each as [points, halos] in float64."""
    shape = values["lg_m200"].shape
    return {name: x.expand(shape).reshape(-1, shape[-1]).double() for name, x in values.items()}


def in_double(term: Term) -> Term:
    return replace(term, data={name: x.double() for name, x in term.data.items()})
