"""The likelihood of one population's tracers, for a batch of hosts."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchhalo.likelihood.terms import HostState, Term
from torchhalo.numerics import jet
from torchhalo.numerics.jet import logaddexp, value_of
from torchhalo.numerics.segments import renumber, segment_sum
from torchhalo.templates.base import Template

Evaluator = Callable[[Term, Template, HostState], Tensor]


@dataclass(frozen=True)
class Likelihood:
    """p(tracer) = its term / the normaliser of its selection, perhaps mixed with interlopers.

    Terms carry `host`, `row` (in the table), `selection` (a row of the normaliser) and, with
    interlopers, `log_interloper`. A `weight` is the power to which a row's p is raised.
    The normaliser carries `host` and `count`.
    """

    template: Template
    terms: tuple[Term, ...]
    normalizer: Term

    def total(self, state: HostState, compiled: Evaluator | None = None) -> Tensor:
        """ln L of each host, [..., hosts]."""
        if not jet.is_jet(*state.values()):
            return self._total_in_parts(state)
        # Tracers are differentiated by ln r_s, ln v_s and so on, in which they are cheapest. The
        # chain rule back to the parameters is then paid once a host.
        seeds = {name: jet.variable(value_of(x), k) for k, (name, x) in enumerate(state.items())}
        inner = jet.as_jet(self._total(seeds, compiled))
        slopes = [inner.first.get(k) for k in range(len(state))]
        return jet.chain(inner.value, list(state.values()), slopes, inner.second)

    def _total_in_parts(self, state: HostState) -> Tensor:
        """So few points at a time that one row, with all its nodes, still fits a block."""
        shape = state["log_r_s"].shape
        most = min(term.points_in_a_block for term in (*self.terms, self.normalizer))
        if shape[:-1].numel() <= most:
            return self._total(state, None)
        parts = zip(*(x.flatten(0, -2).split(most) for x in state.values()), strict=True)
        totals = [self._total(dict(zip(state, part, strict=True)), None) for part in parts]
        return torch.cat(totals).view(shape)

    def _total(self, state: HostState, compiled: Evaluator | None) -> Tensor:
        shape = value_of(state["log_r_s"]).shape
        points, n_hosts = shape[:-1].numel(), shape[-1]
        evaluate = compiled or Term.evaluate
        mixed = any("log_interloper" in term.per_row for term in self.terms)
        total = value_of(state["log_r_s"]).new_zeros(shape)

        log_count = None
        if mixed:
            log_count = evaluate(self.normalizer, self.template, state)
        else:  # the normaliser then factors out, and is needed once for each selection
            for block in self.normalizer.blocks(points, compiled is not None):
                counted = evaluate(block, self.template, state) * block.per_row["count"]
                total = total - segment_sum(counted, block.per_row["host"], n_hosts)
        for term in self.terms:
            for block in term.blocks(points, compiled is not None):
                log_p = evaluate(block, self.template, state)
                if log_count is not None:
                    log_p = _normalize(log_p, log_count, block, state)[0]
                total = total + segment_sum(block.tempered(log_p), block.per_row["host"], n_hosts)
        return total

    def per_tracer(self, state: HostState) -> Iterator[tuple[Term, Tensor, Tensor]]:
        """Blocks of rows, with ln p of each and the part of it that members contribute."""
        log_count = self.normalizer.evaluate(self.template, state)
        for term in self.terms:
            for block in term.blocks(value_of(log_count).shape[:-1].numel()):
                log_p = block.evaluate(self.template, state)
                yield block, *_normalize(log_p, log_count, block, state)

    def to(self, device: torch.device) -> "Likelihood":
        terms = tuple(term.to(device) for term in self.terms)
        return replace(self, terms=terms, normalizer=self.normalizer.to(device))

    def select(self, keep: Tensor) -> "Likelihood":
        """The likelihood of the hosts in a mask."""
        new_host = renumber(keep)

        def kept(term: Term) -> Term:
            term = term.select(keep.index_select(0, term.per_row["host"]).nonzero().flatten())
            return term.with_rows(host=new_host.index_select(0, term.per_row["host"]))

        new_selection = renumber(keep[self.normalizer.per_row["host"]])
        terms = [
            term.with_rows(selection=new_selection.index_select(0, term.per_row["selection"]))
            for term in map(kept, self.terms)
        ]
        return replace(self, terms=tuple(filter(len, terms)), normalizer=kept(self.normalizer))


def _normalize(
    log_p: Tensor, log_count: Tensor, term: Term, state: HostState
) -> tuple[Tensor, Tensor]:
    member = log_p - log_count.index_select(-1, term.per_row["selection"])
    if "log_interloper" not in term.per_row:
        return member, member
    fraction = state["interloper_fraction"].index_select(-1, term.per_row["host"])
    member = member + (-fraction).log1p()
    return logaddexp(member, fraction.log() + term.per_row["log_interloper"]), member
