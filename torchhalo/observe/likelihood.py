"""The likelihood of one population's tracers, for a batch of halos."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from torchhalo.numerics import jet
from torchhalo.numerics.jet import value_of
from torchhalo.numerics.segments import renumber, segment_sum
from torchhalo.observe.effect import Effect, Values
from torchhalo.observe.hosts import Hosts
from torchhalo.observe.terms import HostState, Term
from torchhalo.physics import nfw
from torchhalo.physics.halo import Halo
from torchhalo.physics.mass_model import MassModel
from torchhalo.templates.base import Template

Evaluator = Callable[[Term, Template, HostState], Tensor]


@dataclass(frozen=True)
class Likelihood:
    """p(tracer) = its term / the normaliser of its selection, and whatever the effects mix in.

    Terms carry `host`, `row` (among the selected tracers) and `selection` (a row of the
    normaliser). A `weight` is the power to which a row's p is raised. The normaliser carries `host`
    and `count`.
    """

    template: Template
    terms: tuple[Term, ...]
    normalizer: Term
    mass_model: MassModel
    effects: tuple[Effect, ...]
    hosts: Hosts | None  # None where each halo is its own one host
    # Values that the densities get in place of the trial's, or beside them, each [halos].
    fixed: Values = field(default_factory=dict, kw_only=True)

    def of_halos(self, values: Values, compiled: Evaluator | None = None) -> Tensor:
        """ln L [..., halos], from the parameters by name, each [..., halos]."""
        per_host = self.total(self.host_state(values), compiled)
        if self.hosts is None:
            return per_host
        return segment_sum(per_host, self.hosts.halo, value_of(values["lg_m200"]).shape[-1])

    def host_halos(self, values: Values) -> tuple[Halo, dict[str, Tensor]]:
        """Each host's halo, and the effects' parameters and columns."""
        if (hosts := self.hosts) is None:
            return halo_of(values, self.mass_model, self.effects)
        mass_model = self.mass_model.map(lambda redshift: redshift[hosts.halo])
        return halo_of(hosts.spread(values), mass_model, self.effects)

    def host_state(self, values: Values) -> HostState:
        """What the densities need of each host."""
        shape = value_of(values["lg_m200"]).shape
        values = {**values, **{name: x.expand(shape) for name, x in self.fixed.items()}}
        return state_of(*self.host_halos(values), self.template, self.effects)

    def with_effect(self, effect: Effect) -> Self:
        """With one more that changes the hosts' state, and acts last."""
        return replace(self, effects=(*self.effects, effect))

    def halo_of_rows(self, term: Term) -> Tensor:
        host = term.per_row["host"]
        return host if self.hosts is None else self.hosts.halo[host]

    def total(self, state: HostState, compiled: Evaluator | None = None) -> Tensor:
        """ln L of each host, [..., hosts]."""
        if not jet.is_jet(*state.values()):
            return self._total_in_parts(state)
        # Tracers are differentiated by ln r_s, ln v_s and so on, in which they are cheapest. The
        # chain rule back to the parameters is then paid once a host.
        varied = {name: x for name, x in state.items() if jet.is_jet(x)}
        seeds = {name: jet.variable(value_of(x), k) for k, (name, x) in enumerate(varied.items())}
        fixed = {name: x for name, x in state.items() if name not in varied}
        inner = jet.as_jet(self._total(seeds | fixed, compiled))
        slopes = [inner.first.get(k) for k in range(len(varied))]
        return jet.chain(inner.value, list(varied.values()), slopes, inner.second)

    def per_tracer(self, values: Values) -> Iterator[tuple[Term, Tensor, Tensor]]:
        """Blocks of rows, with ln p of each and the part of it that members contribute."""
        state = self.host_state(values)
        log_count = self.normalizer.evaluate(self.template, state)
        for term in self.terms:
            for block in term.blocks(value_of(log_count).shape[:-1].numel()):
                log_p = block.evaluate(self.template, state)
                yield block, *self._normalize(log_p, log_count, block, state)

    def node_weights(self, values: Values) -> Callable[[Term], Tensor]:
        """A function that gives ln of each node's part in its row, [..., rows, nodes]."""
        state = self.host_state(values)
        return lambda term: term.at_nodes(self.template, state)

    def to(self, device: torch.device) -> Self:
        terms, hosts = tuple(t.to(device) for t in self.terms), self.hosts and self.hosts.to(device)
        moved = replace(self, mass_model=self.mass_model.map(lambda redshift: redshift.to(device)))
        moved = replace(moved, fixed={name: x.to(device) for name, x in self.fixed.items()})
        return replace(moved, terms=terms, normalizer=self.normalizer.to(device), hosts=hosts)

    def select(self, keep: Tensor) -> Self:
        """The likelihood of the halos in a mask."""
        keep_host = keep if self.hosts is None else keep[self.hosts.halo]
        new_host = renumber(keep_host)

        def kept(term: Term) -> Term:
            term = term.select(keep_host.index_select(0, term.per_row["host"]).nonzero().flatten())
            return term.with_rows(host=new_host.index_select(0, term.per_row["host"]))

        new_selection = renumber(keep_host[self.normalizer.per_row["host"]])
        terms = [
            term.with_rows(selection=new_selection.index_select(0, term.per_row["selection"]))
            for term in map(kept, self.terms)
        ]
        return replace(
            self,
            terms=tuple(filter(len, terms)),
            normalizer=kept(self.normalizer),
            hosts=self.hosts and self.hosts.select(keep),
            fixed={name: x[keep] for name, x in self.fixed.items()},
            mass_model=self.mass_model.map(lambda redshift: redshift[keep]),
        )

    def _total_in_parts(self, state: HostState) -> Tensor:
        """So few points at a time that one row, with all its nodes, still fits a block."""
        shape = state["log_r_s"].shape
        most = min(term.points_in_a_block for term in (*self.terms, self.normalizer))
        if shape[:-1].numel() <= most:
            return self._total(state, None)
        parts = zip(
            *(x.expand(shape).flatten(0, -2).split(most) for x in state.values()), strict=True
        )
        totals = [self._total(dict(zip(state, part, strict=True)), None) for part in parts]
        return torch.cat(totals).view(shape)

    def _total(self, state: HostState, compiled: Evaluator | None) -> Tensor:
        shape = value_of(state["log_r_s"]).shape
        points, n_hosts = shape[:-1].numel(), shape[-1]
        evaluate = compiled or Term.evaluate
        total = value_of(state["log_r_s"]).new_zeros(shape)

        log_count = None
        if any(effect.admits_outsiders for effect in self.effects):
            log_count = evaluate(self.normalizer, self.template, state)
        else:  # the normaliser then factors out, and is needed once for each selection
            for block in self.normalizer.blocks(points, compiled is not None):
                counted = evaluate(block, self.template, state) * block.per_row["count"]
                total = total - segment_sum(counted, block.per_row["host"], n_hosts)
        for term in self.terms:
            for block in term.blocks(points, compiled is not None):
                log_p = evaluate(block, self.template, state)
                if log_count is not None:
                    log_p = self._normalize(log_p, log_count, block, state)[0]
                total = total + segment_sum(block.tempered(log_p), block.per_row["host"], n_hosts)
        return total

    def _normalize(
        self, log_p: Tensor, log_count: Tensor, term: Term, state: HostState
    ) -> tuple[Tensor, Tensor]:
        return self._mixed(
            log_p - log_count.index_select(-1, term.per_row["selection"]), term, state
        )

    def _mixed(self, log_p: Tensor, term: Term, state: HostState) -> tuple[Tensor, Tensor]:
        def host(name: str) -> Tensor:
            return state[name].index_select(-1, term.per_row["host"])

        member = log_p
        for effect in self.effects:
            if effect.admits_outsiders:
                mixed, own = effect.mix(log_p, term.per_row, host)
                log_p, member = mixed, own if member is log_p else member + own - log_p
        return log_p, member


def halo_of(
    values: Values, mass_model: MassModel, effects: tuple[Effect, ...]
) -> tuple[Halo, dict[str, Tensor]]:
    """The hosts' halos from their parameters and columns, and those of them that are left over."""
    rest = dict(values)
    for effect in effects:
        rest |= effect.host_values(rest)
    shape = {parameter.name: rest.pop(parameter.name) for parameter in mass_model.parameters}
    return mass_model.halo(rest.pop("lg_m200"), rest.pop("lg_c"), **shape), rest


def state_of(
    halo: Halo, rest: Values, template: Template, effects: tuple[Effect, ...]
) -> HostState:
    """The template's units, R200 in its unit of length as `log_c`, and the effects' own values."""
    log_r_s, log_v_s = template.info.scaling.log_units(halo)
    state = {"log_r_s": log_r_s, "log_v_s": log_v_s, **rest}
    for effect in effects:
        state |= effect.host_state(state, halo, template)
    return state | {"log_c": nfw.log_r200(halo.lg_m200, halo.cosmology) - state["log_r_s"]}


def unit_offsets(likelihood: Likelihood, values: Values) -> tuple[Tensor, Tensor]:
    """How far effects move the template's ln length and ln speed, on average over each halo."""
    state, size = Likelihood.host_state(likelihood, values), len(values["lg_m200"])
    halo = Halo(values["lg_m200"], values["lg_c"], likelihood.mass_model.cosmology)
    rows, of_rows = likelihood.normalizer.per_row, likelihood.halo_of_rows(likelihood.normalizer)
    count = segment_sum(rows["count"], of_rows, size).clamp(min=1e-9)
    plain = likelihood.template.info.scaling.log_units(halo)
    length, speed = (
        segment_sum((state[name][rows["host"]] - own[of_rows]) * rows["count"], of_rows, size)
        for name, own in zip(("log_r_s", "log_v_s"), plain, strict=True)
    )
    return length / count, speed / count
