"""The opt-in `torch.compile` path: the same formulas, fused into one loop over the nodes.

A term is traced once, jets and all, for a block of fixed size. Other sizes are cut into such
blocks, so that nothing is ever compiled again.
"""

import weakref
from collections.abc import Callable, Hashable, Sequence
from contextvars import copy_context
from typing import cast

import torch
from torch import Tensor

from torchhalo.errors import warn
from torchhalo.numerics import jet
from torchhalo.numerics.spline import IN_PLACE
from torchhalo.observe.terms import HostState, Term, sum_over_nodes
from torchhalo.templates.base import Template

Kernel = Callable[..., Sequence[Tensor]]

_NODES = {"cpu": 16_384}  # in one call
_MANY_NODES = 1_048_576
_KERNELS: weakref.WeakKeyDictionary[Template, dict[Hashable, tuple[Kernel, list]]] = (
    weakref.WeakKeyDictionary()
)


class CompiledEvaluator:
    """`Term.evaluate` for a state of independent variables, with one entry for each host."""

    def __init__(self) -> None:
        self.available = True

    def __call__(self, term: Term, template: Template, state: HostState) -> Tensor:
        host = term.per_row["host"]
        rows = max(1, _NODES.get(host.device.type, _MANY_NODES) // term.n_nodes)
        if not self.available or len(term) < rows:
            return term.evaluate(template, state)
        inputs = [jet.value_of(x).index_select(0, host)[:, None] for x in state.values()]
        inputs += [x.contiguous() for x in term.data.values()]
        # The last block overlaps the one before it, and so needs no padding.
        starts = [*range(0, len(term) - rows, rows), len(term) - rows]
        names = [(name, jet.is_jet(x)) for name, x in state.items()]
        try:
            kernel, keys = _kernel(term, template, names, [x[:rows] for x in inputs])
            blocks = [kernel(*(x[start : start + rows] for x in inputs)) for start in starts]
        except RuntimeError as error:
            self.available = False
            cause = str(error).strip().splitlines()[0]
            warn(f"compiling failed, so the fit runs without it and gives the same result: {cause}")
            return term.evaluate(template, state)
        overlap = len(starts) * rows - len(term)
        blocks[-1] = [x[overlap:] for x in blocks[-1]]
        value, *derivatives = map(torch.cat, zip(*blocks, strict=True))
        found = dict(zip(keys, derivatives, strict=True))
        first: dict = {k: x for k, x in found.items() if isinstance(k, int)}
        second: dict = {k: x for k, x in found.items() if isinstance(k, tuple)}
        return cast(Tensor, jet.Jet(value, first, second))


def _kernel(
    term: Term, template: Template, names: list[tuple[str, bool]], example: list[Tensor]
) -> tuple[Kernel, list]:
    """A function from a block to its value and derivatives, and which derivatives those are."""
    from torch.fx.experimental.proxy_tensor import make_fx

    shapes = tuple((x.shape, x.dtype, x.device) for x in example)
    key, known = (
        (term.density, repr(term.effects), *names, *term.data, shapes),
        _KERNELS.setdefault(template, {}),
    )
    if key in known:
        return known[key]
    keys: list = []

    def flat(*inputs: Tensor) -> list[Tensor]:
        halo = {
            name: jet.variable(inputs[k], k) if varied else inputs[k]
            for k, (name, varied) in enumerate(names)
        }
        data = dict(zip(term.data, inputs[len(names) :], strict=True))
        values = term.log_nodes(template, halo.__getitem__, data)
        result = jet.as_jet(sum_over_nodes(values)).map(lambda part: part)
        keys[:] = [*result.first, *result.second]
        return cast(list[Tensor], [result.value, *result.first.values(), *result.second.values()])

    flat(*example)  # builds the template's tables, which must not be traced
    example = [x.clone() for x in example]
    tracing = copy_context()
    tracing.run(IN_PLACE.set, False)
    graph = tracing.run(make_fx(flat), *example)
    known[key] = torch.compile(graph, dynamic=False, fullgraph=True), keys
    return known[key]
