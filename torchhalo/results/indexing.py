"""Some of the halos of a batch's result, by position or by label."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhalo.errors import InputError, some, warn


class UnknownHalo(InputError, IndexError, KeyError):
    """No halo has that position or label."""

    __str__ = InputError.__str__  # KeyError would put the message in quotes


def places_of(key: Any, labels: Sequence[Any] | None) -> int | list[int]:
    """The position of one halo, or the positions of those in a slice, a mask or a list."""
    if labels is None:
        raise UnknownHalo("this result is of one halo, so it cannot be indexed.")
    if isinstance(key, slice):
        return list(range(len(labels))[key])
    if isinstance(key, Tensor | np.ndarray | np.generic):
        key = key.tolist()
    if not isinstance(key, list | tuple | range):
        return _place_of(key, labels)
    if not (key and all(isinstance(one, bool | np.bool_) for one in key)):
        return [_place_of(one, labels) for one in key]
    if len(key) != len(labels):
        raise UnknownHalo(f"the mask has {len(key)} entries, but there are {len(labels)} halos.")
    return [k for k, chosen in enumerate(key) if chosen]


def _place_of(key: Any, labels: Sequence[Any]) -> int:
    if not isinstance(key, int | np.integer):
        for k, label in enumerate(labels):
            if label == key or str(label) == key:
                return k
        raise UnknownHalo(
            f"no halo is labelled {key!r}; the labels are {some(list(map(str, labels)))}."
        )
    key = int(key)
    if not -len(labels) <= key < len(labels):
        if key not in labels:
            raise UnknownHalo(f"{key} is neither a label nor a position among {len(labels)} halos.")
        return list(labels).index(key)
    if labels[key] != key and key in labels:
        warn(
            "an integer index is taken as a position in the batch, though another halo has it as "
            'its label. To ask for a label, write it as a string, as in fit["12"].'
        )
    return key % len(labels)


def taker(places: int | list[int], size: int) -> Callable[[Any], Any]:
    """What takes those entries from any nest of tensors whose first dimension is of that size."""
    index = places if isinstance(places, int) else torch.tensor(places, dtype=torch.long)
    return lambda value: mapped(value, size, operator.itemgetter(index))


def mapped(value: Any, size: int, change: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(value, Tensor):
        return change(value) if value.shape[:1] == (size,) else value
    if isinstance(value, Mapping):
        return {name: mapped(x, size, change) for name, x in value.items()}
    if isinstance(value, tuple):
        parts = [mapped(x, size, change) for x in value]
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    if is_dataclass(value) and not isinstance(value, type):
        own = {one.name: getattr(value, one.name) for one in fields(value) if one.init}
        return replace(value, **mapped(own, size, change))
    return value
