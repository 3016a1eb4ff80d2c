"""Which tracers a survey could have found. A model takes one part, or a list that multiplies."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhalo.data.tracers import in_unit
from torchhalo.devices import Constant
from torchhalo.errors import InputError

# (a, b) of Newton et al. (2018), for SDSS after Koposov and after Walsh, and for DES.
SURVEYS = {"koposov": (0.205, 1.72), "walsh": (0.187, 1.58), "des": (0.228, 1.45)}


class RadialWindow:
    """Tracers are complete between two radii.

    The radius is the projected one for projected data, and the Galactocentric one for
    heliocentric data. A limit left as None takes its default.

    Args:
        rmin: in kpc, or a quantity: a number, or [halos].
        rmax: likewise.

    Example:
        >>> th.RadialWindow(30, [200, 300])
        RadialWindow(30, <2 values>)
    """

    def __init__(self, rmin: Any = None, rmax: Any = None) -> None:
        self.rmin, self.rmax = _limit(rmin, "kpc", "rmin"), _limit(rmax, "kpc", "rmax")
        low = 0.0 if self.rmin is None else self.rmin
        if self.rmax is not None and np.any(low >= self.rmax):
            raise InputError(f"rmin ({np.max(low):g}) must be below rmax ({self.rmax.min():g}).")

    def __repr__(self) -> str:
        return f"RadialWindow({_shown(self.rmin)}, {_shown(self.rmax)})"


class VelocityWindow:
    """Projected tracers are kept up to a line-of-sight speed, in either direction.

    Args:
        vmax: in km/s, or a quantity: a number, or [halos].

    Example:
        >>> th.VelocityWindow(1500)
        VelocityWindow(1500)
    """

    def __init__(self, vmax: Any) -> None:
        self.vmax = _limit(vmax, "km/s", "vmax")
        if self.vmax is None or np.any(self.vmax == 0):
            raise InputError("vmax must be a positive velocity in km/s.")

    def __repr__(self) -> str:
        return f"VelocityWindow({_shown(self.vmax)})"


@dataclass(frozen=True)
class Completeness:
    """The fraction of tracers that the survey found at each radius.

    Args:
        function: a smooth one, from a tensor of radii in kpc to fractions of the same shape.
        known: False only for `Completeness.unknown`.

    Example:
        >>> fading = th.Completeness(lambda r: torch.sigmoid((200 - r) / 50))
        >>> float(fading.function(torch.tensor(200.0)))
        0.5
    """

    function: Callable[[Tensor], Tensor]
    known: bool = field(default=True, repr=False)

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(
                f"Completeness takes a function of the radius, not {self.function!r:.40}. For an "
                "unknown one write Completeness.unknown(), and for a table of fractions "
                "Completeness.from_points(radius, fraction)."
            )

    @classmethod
    def unknown(cls) -> "Completeness":
        """Any smooth function of the radius, which a fit integrates out.

        The mass then rests on the velocities at each radius, and not on the numbers found there.

        Example:
            >>> selection = [th.RadialWindow(30, 300), th.Completeness.unknown()]
            >>> print(f"{th.HaloModel(selection=selection).fit(tracers).m200:.0e} Msun")
            1e+12 Msun
        """
        return cls(_Unknown(), known=False)

    @classmethod
    def from_points(cls, radius: Any, fraction: Any) -> "Completeness":
        """A monotone cubic through the points, constant beyond the first and the last.

        Args:
            radius: rising radii in kpc, or a quantity, [points].
            fraction: that found at each, from 0 to 1, [points].

        Example:
            >>> th.Completeness.from_points([50, 250], [1, 0.2]).function(torch.tensor(150.0))
            tensor(0.6000)
        """
        radius = np.asarray(in_unit(radius, "kpc", "radius"), dtype=float)
        fraction = np.asarray(fraction, dtype=float)
        rising = radius.ndim == 1 and len(radius) > 1 and (np.diff(radius) > 0).all()
        if not rising or fraction.shape != radius.shape or not (abs(fraction - 0.5) <= 0.5).all():
            raise InputError(
                "a completeness needs two or more rising radii, each with a fraction from 0 to 1."
            )
        return cls(_Interpolated(radius.tolist(), fraction.tolist()))


@dataclass(frozen=True)
class SurveyDepth:
    """A satellite of magnitude M_V is found out to 1000 x 10^(-a M_V - b) kpc from the Sun.

    The table needs the column `M_V`.

    Args:
        a: the dex in distance that a magnitude gains.
        b: -lg of the depth in Mpc at M_V = 0.

    Example:
        >>> round(float(th.SurveyDepth(0.2, 1.6).depth(torch.tensor(-3.0))))
        100
    """

    a: float
    b: float

    def __post_init__(self) -> None:
        if isinstance(self.a, str) or isinstance(self.b, str):
            raise InputError(
                'SurveyDepth takes two numbers. For a survey write SurveyDepth.preset("des").'
            )

    @classmethod
    def preset(cls, survey: str) -> "SurveyDepth":
        """A depth of Newton et al. (2018).

        Args:
            survey: "koposov" or "walsh" for SDSS, or "des".

        Example:
            >>> th.SurveyDepth.preset("des")
            SurveyDepth(a=0.228, b=1.45)
        """
        if survey.lower() not in SURVEYS:
            raise InputError(f"unknown survey {survey!r}; choose from {', '.join(SURVEYS)}.")
        return cls(*SURVEYS[survey.lower()])

    def depth(self, magnitude: Tensor) -> Tensor:
        """How far from the Sun a satellite is found, in kpc.

        Args:
            magnitude: its absolute M_V, of any shape.
        """
        return 1000 * 10 ** (-self.a * magnitude - self.b)


@dataclass(frozen=True)
class PhaseSpaceSelection:
    """A selection function S(r, v_r, v_t): the probability that a tracer is found.

    Args:
        function: from tensors of one shape, in kpc and km/s, to values from 0 to 1.
        nodes: in radius, speed and direction. The default reaches 1e-3 for a smooth function; a
            sharp edge needs more.

    Example:
        >>> slow = th.PhaseSpaceSelection(lambda r, v_r, v_t: torch.sigmoid((300 - v_t) / 50))
        >>> allowing = th.HaloModel(selection=[th.RadialWindow(30, 300), slow])
        >>> print(f"{allowing.fit(tracers).m200:.0e} Msun")
        1e+12 Msun
    """

    function: Callable[[Tensor, Tensor, Tensor], Tensor]
    nodes: tuple[int, int, int] = (12, 40, 16)

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(
                f"PhaseSpaceSelection takes a function of r, v_r, v_t, not {self.function!r:.40}."
            )


SelectionPart = RadialWindow | VelocityWindow | Completeness | SurveyDepth | PhaseSpaceSelection


@dataclass(frozen=True)
class Selection:
    """The parts of a selection, sorted by what they act on."""

    window: RadialWindow = field(default_factory=RadialWindow)
    velocity: VelocityWindow | None = None
    completeness: Completeness | None = None
    depth: SurveyDepth | None = None
    phase_space: PhaseSpaceSelection | None = None

    @classmethod
    def of(cls, parts: SelectionPart | Sequence[SelectionPart] | None) -> "Selection":
        slots = {RadialWindow: "window", VelocityWindow: "velocity", Completeness: "completeness"}
        slots |= {SurveyDepth: "depth", PhaseSpaceSelection: "phase_space"}
        found: dict[str, Any] = {}
        for part in parts if isinstance(parts, list | tuple) else [parts] if parts else []:
            if type(part) not in slots:
                kinds = ", ".join(kind.__name__ for kind in slots)
                raise InputError(f"a selection is made of {kinds}, but got {part!r}.")
            if found.setdefault(slots[type(part)], part) is not part:
                raise InputError(f"a selection takes one {type(part).__name__}; merge the two.")
        return cls(**found)

    @property
    def has_unknown_completeness(self) -> bool:
        return self.completeness is not None and not self.completeness.known

    def parts(self) -> list[SelectionPart]:
        return [part for part in vars(self).values() if part is not None]

    def fraction(self, r: Tensor, v_r: Tensor | None = None, v_t: Tensor | None = None) -> Tensor:
        """The product of the completeness and, where velocities are given, S(r, v_r, v_t)."""
        fraction = torch.ones_like(r)
        if self.completeness is not None:
            fraction = fraction * self.completeness.function(r)
        if self.phase_space is not None and v_r is not None and v_t is not None:
            fraction = fraction * self.phase_space.function(*torch.broadcast_tensors(r, v_r, v_t))
        if not ((fraction >= 0) & (fraction <= 1 + 1e-6)).all():
            raise InputError("a selection function returned NaN, or a value outside 0 to 1.")
        return fraction


@dataclass(frozen=True, repr=False)
class _Unknown:
    def __call__(self, r: Tensor) -> Tensor:
        return torch.ones_like(r)

    def __repr__(self) -> str:
        return "unknown"


@dataclass(frozen=True)
class _Interpolated:
    radius: list[float]
    fraction: list[float]

    @functools.cached_property
    def _curve(self) -> tuple[Constant, Constant]:
        from scipy.interpolate import PchipInterpolator  # slow to import

        curve = PchipInterpolator(self.radius, self.fraction)
        return Constant(curve.x), Constant(curve.c)

    def __call__(self, r: Tensor) -> Tensor:
        knots, cubics = (part.like(r) for part in self._curve)
        inside = r.clamp(self.radius[0], self.radius[-1])
        piece = torch.bucketize(inside.detach().contiguous(), knots[1:-1], right=True)
        (c3, c2, c1, c0), t = cubics[:, piece], inside - knots[piece]
        return (c0 + t * (c1 + t * (c2 + t * c3))).clamp(0, 1)


def _limit(value: Any, unit: str, name: str) -> np.ndarray | None:
    if value is None:
        return None
    value = value.detach().cpu().numpy() if isinstance(value, Tensor) else value
    plain = in_unit(value, unit, name)
    try:
        limit = np.asarray(plain, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number in {unit}, not {value!r:.40}.") from error
    if limit.ndim > 1 or not (np.isfinite(limit) & (limit >= 0)).all():
        raise InputError(f"{name} must be finite and not negative: one number, or one per halo.")
    return limit


def _shown(limit: np.ndarray | None) -> str:
    if limit is None:
        return "None"
    return f"<{limit.size} values>" if limit.ndim else f"{limit:g}"
