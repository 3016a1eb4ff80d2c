"""Keep a model's last binding, so that `log_prob` climbs once for the same tracers."""

from typing import Any

import torch
from torch import Tensor

from torchhalo.inference.bound import BoundModel
from torchhalo.inference.climb import is_traced
from torchhalo.inference.problem import Problem
from torchhalo.numerics.lattice import lattice

_PROBES = 256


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
        selection = population.selection
        limits = (
            selection.window.rmin,
            selection.window.rmax,
            getattr(selection.velocity, "vmax", None),
        )
        tensors += [torch.tensor(x, device="cpu") for x in limits if x is not None]
        for part, size in ((selection.completeness, 1), (selection.phase_space, 3)):
            if part:  # a function shows a change only in its values
                r, v_r, v_t = lattice(_PROBES, 3, 0, table.halo.to(table.dtype)).T
                probes = (10 ** (6 * r - 2), (16 * v_r - 8).sinh(), (8 * v_t).sinh())
                tensors.append(torch.as_tensor(part.function(*probes[:size])))
    for effect in problem.effects:
        objects.append(effect.settings())
        for value in vars(effect).values():
            tensors += value.parameters() if isinstance(value, torch.nn.Module) else []
            tensors += [value] if isinstance(value, Tensor) else []
    return objects, tensors
