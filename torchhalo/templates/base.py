"""The contract that every kind of template meets."""

import copy
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from torch import Tensor

from torchhalo.files import Format, PathLike
from torchhalo.numerics.quadrature import log_integrate
from torchhalo.physics.integrals import energy_and_momentum2
from torchhalo.templates.info import TemplateInfo
from torchhalo.templates.marginals import MAX_SPEED, Marginals
from torchhalo.templates.moments import Moments
from torchhalo.templates.projection import Projection

TEMPLATE_FORMAT = Format("template", version=4, max_bytes=64_000_000)
_CORE = 1e-3  # where the table of the density starts

Stored = tuple[dict[str, Any], dict[str, np.ndarray]]  # JSON settings and named arrays


class Template(ABC):
    """The distribution function of simulated satellites, in the NFW units r_s and v_s.

    Every kind gives ln f that is finite and twice differentiable for all E > 0 and L^2 >= 0, falls
    at high energy, follows the device and dtype of its arguments, accepts jets, and puts one
    tracer inside 25 r_s. Get one from `load_template` or `train_template`.

    Args:
        info: its origin, range, prior and scatter.

    Example:
        >>> import torch, torchhalo as th
        >>> inner, outer = th.load_template("elvis").log_density(torch.tensor([1.0, 10.0]))
        >>> print(f"mean slope of the density: {(outer - inner) / 2.303:.1f}")
        mean slope of the density: -1.8
    """

    kind: str  # how it was trained
    storage: str  # which class reads it back

    def __init__(self, info: TemplateInfo) -> None:
        self.info = info

    def __repr__(self) -> str:
        return f"Template({self.info.name!r}, kind={self.kind!r}, {self.info.n_hosts} hosts)"

    @abstractmethod
    def log_f(self, energy: Tensor, momentum2: Tensor) -> Tensor:
        """ln f(E, L).

        Args:
            energy: E in v_s^2, from 0 at rest in the centre to 1 where just unbound; any shape.
            momentum2: L^2 in (r_s v_s)^2; it broadcasts with the energy.

        Example:
            >>> model.template.log_f(torch.tensor([0.4, 0.8]), torch.tensor(0.1)).shape
            torch.Size([2])
        """

    @abstractmethod
    def _stored(self) -> Stored: ...

    @classmethod
    @abstractmethod
    def _restore(
        cls, kind: str, info: TemplateInfo, settings: Mapping[str, Any], arrays: Mapping[str, Any]
    ) -> Self: ...

    def log_prob(self, r: Tensor, v_r: Tensor, v_t: Tensor) -> Tensor:
        """ln f at a point of phase space. The arguments broadcast.

        Args:
            r: the radius, in r_s.
            v_r: the radial velocity, in v_s.
            v_t: the tangential speed, in v_s.

        Example:
            >>> model.template.log_prob(torch.ones(5), torch.tensor(0.3), torch.tensor(0.4)).shape
            torch.Size([5])
        """
        return self.log_f(*energy_and_momentum2(r, v_r, v_t))

    def log_density(self, r: Tensor) -> Tensor:
        """ln of the number density, per r_s^3.

        Args:
            r: the radius in r_s; any shape.
        """
        # n is finite at the centre, but its table would go on as a power law: use a line in r.
        table = self.marginals.density(r.clamp(min=_CORE).log())
        return table + (self._log_central_density - table) * (1 - r / _CORE).clamp(min=0)

    def with_info(self, **changes: Any) -> Self:
        """A copy with the same f.

        Args:
            **changes: the fields of `TemplateInfo` to replace.

        Example:
            >>> model.template.with_info(name="mine").info.name
            'mine'
        """
        changed = copy.copy(self)
        changed.info = replace(self.info, **changes)
        return changed

    def save(self, path: PathLike) -> None:
        """Write a versioned HDF5 file, which `load_template` reads.

        Args:
            path: the file, which is written whole or not at all.

        Example:
            >>> model.template.save("copy.h5")
            >>> th.load_template("copy.h5").info.n_hosts
            47
        """
        TEMPLATE_FORMAT.write(path, *pack_template(self))

    @functools.cached_property
    def _log_central_density(self) -> float:
        def shell(t: Tensor) -> Tensor:
            speed = MAX_SPEED * t
            return self.log_f(speed**2 / 2, 0 * t) + (4 * math.pi * MAX_SPEED * speed**2).log()

        return float(log_integrate(shell, 256))

    @functools.cached_property
    def marginals(self) -> Marginals:
        """Tables of f's integrals over velocity and radius, built on first use."""
        return Marginals(self.log_prob)

    @functools.cached_property
    def projection(self) -> Projection:
        """Tables of f's integrals along the line of sight, built on first use."""
        return Projection(self.log_prob)

    def moments(self, depth: float) -> Moments:
        """Tables of the projected density and dispersion, for the template's typical host.

        Args:
            depth: how far members reach along the line of sight, each way, in units of R200.

        Example:
            >>> tables = model.template.moments(depth=1.0)
        """
        return self.projection.moments(self.info.typical_r200, depth)


def pack_template(template: Template) -> Stored:
    """The header and the arrays from which `unpack_template` builds the template again."""
    settings, arrays = template._stored()
    header = {"kind": template.kind, "storage": template.storage, "settings": settings}
    return header | {"info": template.info.to_json()}, arrays
