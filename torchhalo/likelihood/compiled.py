"""The opt-in `torch.compile` path: the same formulas, fused into one loop over the nodes."""

import functools
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from torchhalo.errors import warn
from torchhalo.likelihood.terms import HostState, Term
from torchhalo.numerics.jet import Jet, as_jet
from torchhalo.templates.base import Template

_LEAST_NODES = 2048  # below this, a kernel saves nothing


class CompiledEvaluator:
    """`Term.evaluate` for jets, compiled once for any number of rows and hosts."""

    def __init__(self) -> None:
        self.available = True

    def __call__(self, term: Term, template: Template, state: HostState) -> Tensor:
        jets = {name: as_jet(x) for name, x in state.items()}
        # Sizes of one are special to the compiler, and would each get a kernel of their own.
        small = min(len(term), len(jets["log_r_s"].value)) < 2
        if not self.available or small or len(term) * term.n_nodes < _LEAST_NODES:
            return term.evaluate(template, state)
        # One eager row builds the template's tables, which must not be traced.
        term.select(term.per_row["host"].new_zeros(1)).evaluate(template, _values(jets))
        data = {name: _any_length(values) for name, values in term.data.items()}
        flexible = replace(term, data=data, per_row={"host": _any_length(term.per_row["host"])})
        seeds = {k: Jet(_any_length(x.value), x.first, x.second) for k, x in jets.items()}
        try:
            with torch._dynamo.config.patch(recompile_limit=64):  # a kernel for each kind of term
                return _kernel()(flexible, template, cast(HostState, seeds))
        except torch._dynamo.exc.TorchDynamoException as error:
            self.available = False
            cause = str(error).strip().splitlines()[0]
            warn(f"compiling failed, so the fit runs without it and gives the same result: {cause}")
            return term.evaluate(template, state)


@functools.cache
def _kernel():  # type: ignore[no-untyped-def]
    return torch.compile(Term.evaluate, dynamic=False)


def _any_length(values: Tensor) -> Tensor:
    values = values.clone(memory_format=torch.contiguous_format)  # views add guards of their own
    torch._dynamo.maybe_mark_dynamic(values, 0)
    return values


def _values(jets: dict[str, Jet]) -> HostState:
    return {name: x.value for name, x in jets.items()}
