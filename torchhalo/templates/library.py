"""Load templates: the shipped ones by name, and others from their files."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchhalo.errors import InputError
from torchhalo.files import PathLike
from torchhalo.numerics.untraced import untraced
from torchhalo.templates.base import TEMPLATE_FORMAT, Template
from torchhalo.templates.departures import STEADY_SCATTER
from torchhalo.templates.flow import FlowTemplate
from torchhalo.templates.free import FREE, FreeTemplate
from torchhalo.templates.info import TemplateInfo
from torchhalo.templates.spline import SplineTemplate

DEFAULT_TEMPLATE, STEADY = "elvis", "steady"
_CLASSES: dict[str, type[Template]] = {
    cls.storage: cls for cls in (SplineTemplate, FlowTemplate, FreeTemplate)
}

# A wheel holds the checkpoints inside the package, and a checkout beside it.
_PACKAGE = Path(__file__).parent.parent
_CHECKPOINTS = (
    _PACKAGE if (_PACKAGE / "checkpoints").is_dir() else _PACKAGE.parent
) / "checkpoints"


def list_templates() -> list[str]:
    """The names of the shipped templates.

    Example:
        >>> print(*list_templates())
        elvis elvis-flow elvis-kde galaxies groups subhalos tng100
    """
    return sorted(path.stem for path in _CHECKPOINTS.glob("[!.]*.h5"))


def load_template(template: PathLike | Template = DEFAULT_TEMPLATE) -> Template:
    """A shipped template by name, or the template in a file.

    Args:
        template: a name, a path, or a `Template`, which is returned as it is.

    Example:
        >>> load_template("elvis")
        Template('elvis', kind='spline', 47 hosts)
    """
    if isinstance(template, Template):
        return template
    if isinstance(template, str) and template in list_templates():
        return _shipped(template)
    if isinstance(template, str) and template == FREE.info.name:
        return FREE
    if isinstance(template, str) and template == STEADY:
        return _steady()
    if not Path(template).is_file():
        raise InputError(
            f"{template} is neither a file nor a shipped template ({', '.join(list_templates())})."
        )
    return _read(template)


@functools.cache  # so that a template's tables are built once
def _shipped(name: str) -> Template:
    return _read(_CHECKPOINTS / f"{name}.h5")


@functools.cache
def _steady() -> Template:
    """The default's steady states alone. They hold at any mass and radius, and know no `mstar`."""
    template = _shipped("galaxies")
    info = template.info
    alone: dict[str, Any] = {"steady_only": True, "scatter": STEADY_SCATTER}
    assert info.projected_departures is not None
    return template.with_info(
        name=STEADY,
        credit="",
        mstar_response=None,
        departures=replace(info.departures, **alone),
        projected_departures=replace(info.projected_departures, **alone),
        cylinder=replace(info.cylinder, scatter=0.0),
        shifts={},
    )


def unpack_template(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Template:
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("it holds numbers that are not finite")
    info = TemplateInfo.from_json(header["info"])
    return _CLASSES[header["storage"]]._restore(header["kind"], info, header["settings"], arrays)


@untraced
def _read(path: PathLike) -> Template:
    header, arrays = TEMPLATE_FORMAT.read(path)
    try:
        return unpack_template(header, arrays)
    except (KeyError, RuntimeError, TypeError, ValueError) as error:
        raise TEMPLATE_FORMAT.damaged(path, repr(error)) from error
