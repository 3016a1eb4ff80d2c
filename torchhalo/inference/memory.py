"""Keep a model's last binding, so that `log_prob` climbs once for the same tracers."""

from typing import Any

import torch
from torch import Tensor

from torchhalo.inference.bound import BoundModel
from torchhalo.inference.climb import is_traced
from torchhalo.inference.problem import Problem


class LastBound:
    """It compares contents, since a tensor, an effect or a function may have changed in place."""

    def __init__(self) -> None:
        self._kept: tuple[list[Any], list[Tensor], BoundModel] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return LastBound, ()

    def bound(self, problem: Problem) -> BoundModel:
        objects, tensors = _inputs(problem)
        # What has a graph, or was made under a transform, serves only the call that made it.
        if any(map(is_traced, tensors)) or torch._C._are_functorch_transforms_active():
            return BoundModel._of(problem)
        objects += [
            torch.is_inference_mode_enabled(),
            [(x.shape, x.dtype, x.device) for x in tensors],
        ]
        if self._kept is not None and self._kept[0] == objects:
            pairs = zip(self._kept[1], tensors, strict=True)
            if all(((old == new) | (old.isnan() & new.isnan())).all() for old, new in pairs):
                return self._kept[2]
        bound = BoundModel._of(problem)
        self._kept = objects, [x.detach().clone() for x in tensors], bound
        return bound


def _inputs(problem: Problem) -> tuple[list[Any], list[Tensor]]:
    """All that a binding depends on. Priors are only held, and are called anew each time."""
    objects: list[Any] = [list(map(id, problem.priors)), repr(problem.options.mass_model)]
    tensors: list[Tensor] = []
    for table, population in zip(problem.tables, problem.populations, strict=True):
        objects += [list(table.columns), table.labels is None, table.n_halos]
        objects += [population.template, population.selection]
        tensors += [table.halo, *table.columns.values()]
        if population.selection.completeness or population.selection.phase_space:
            probe = torch.logspace(-2, 4, 64, dtype=table.dtype, device=table.device)
            functions = (population.selection.completeness, population.selection.phase_space)
            for part, arguments in zip(functions, ((probe,), (probe, probe, probe)), strict=True):
                tensors += [torch.as_tensor(part.function(*arguments))] if part else []
    for effect in problem.effects:
        objects.append(effect.settings())
        for value in vars(effect).values():
            tensors += value.parameters() if isinstance(value, torch.nn.Module) else []
            tensors += [value] if isinstance(value, Tensor) else []
    return objects, tensors
