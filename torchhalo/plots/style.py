"""What all figures share: colours, labels and how they are written."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from torchhalo.errors import InputError
from torchhalo.files import PathLike, atomic_write, check_writable

MODEL, DATA = "#1f6fb2", "#d1495b"
LG_MASS, LG_C = r"lg $M_{200}$ / M$_\odot$", "lg $c$"
_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def plain(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()


def check_figure_path(path: PathLike) -> None:
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(
            f"cannot tell a format from the name {path}; end it in .png, .pdf or .svg."
        )
    check_writable(path)


def save_figure(figure: Figure, path: PathLike) -> None:
    check_figure_path(path)
    with atomic_write(path) as scratch:
        figure.savefig(scratch, dpi=110)
