"""Devices, as users name them."""

from typing import Any

import torch

from torchhalo.errors import InputError


def usable_device(name: Any) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (AssertionError, ImportError, RuntimeError) as error:
        cause = str(error).splitlines()[0][:120]
        raise InputError(f"the device {name!r} cannot be used here ({cause}); try cpu.") from error
