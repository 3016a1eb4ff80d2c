"""How the tracers of real halos depart from a template: the prior of a default fit."""

import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

#: In order: ln of a factor on all speeds, its slope in ln r, ln of the stretch of radial against
#: tangential velocities, and the linear and quadratic change of ln(density) in ln r.
NAMES = ("speed_shift", "speed_slope", "radial_stretch", "density_slope", "density_curve")
#: The kinds of tracer. Unusual satellites depart `UNUSUAL` times as far as the others.
KINDS = ("satellites", "unusual", "missed", "dark", "steady")
#: Their prior probabilities, for each kind of table. Surveys on the sky are seldom complete, and
#: only galaxies have stellar masses.
SHARES = {
    "host-centred": (0.675, 0.08, 0.015, 0.09, 0.14),
    "with stellar masses": (0.75, 0.15, 0.07, 0.01, 0.02),
    "from the Sun": (0.40, 0.05, 0.52, 0.01, 0.02),
    "projected": (0.65, 0.08, 0.15, 0.06, 0.06),
}
UNUSUAL = 2.0
#: In dex, what no data can show of tracers that are known to be a steady state.
STEADY_SCATTER = 0.025
DEFAULTS = Path(__file__).with_suffix(".json")

Vector = tuple[float, ...]
Matrix = tuple[Vector, ...]


@dataclass(frozen=True)
class Component:
    """One Gaussian in the five departures.

    Args:
        kind: "satellites", "unusual", "missed", "dark" or "steady".
        weight: its share of that kind.
        mean: from what the halo predicts for the kind.
        covariance: but for the part of the speeds' scatter that no data can show.
    """

    kind: str
    weight: float
    mean: Vector
    covariance: Matrix


@dataclass(frozen=True)
class DeparturePrior:
    """A mixture of Gaussians in five departures from a template, for each kind of tracer.

    The defaults are for templates that were stored without one, and are near the shipped ones'.

    Args:
        mean: the satellites' `speed_shift`, `speed_slope`, `radial_stretch`, `density_slope` and
            `density_curve`.
        covariance: theirs, but for the part of the speeds' scatter that no data can show.
        scatter: that part, as dex in M200.
        others: the components of the other kinds. A kind that has none gets the package's own.
        steady_only: whether the tracers are known to be no satellites.

    Example:
        >>> import torchhalo as th
        >>> sorted({part.kind for part in th.load_template("elvis").info.departures.others})
        ['dark', 'missed', 'steady']
    """

    mean: Vector = (0.0,) * 5
    covariance: Matrix = tuple(
        tuple(width**2 * (i == j) for j in range(5))
        for i, width in enumerate((0.012, 0.06, 0.075, 0.22, 0.18))
    )
    scatter: float = 0.037
    others: tuple[Component, ...] = ()
    steady_only: bool = False

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "DeparturePrior":
        """The inverse of `dataclasses.asdict`."""

        def gaussian(part: Mapping[str, Any]) -> dict[str, Any]:
            return {
                "mean": tuple(part["mean"]),
                "covariance": tuple(map(tuple, part["covariance"])),
            }

        others = tuple(Component(**part | gaussian(part)) for part in stored.get("others", ()))
        return cls(**{**stored, **gaussian(stored), "others": others})


@dataclass(frozen=True)
class DefaultKinds:
    """What experiments/learn_kinds.py found with one template, for use with any other."""

    prior: DeparturePrior
    typical: Vector  # that template's own trends in its typical host, from which `dark` is counted
    response: Vector  # of a steady state's five numbers, to the slope of ln v_circ in ln r


@functools.cache
def default_kinds(projected: bool) -> DefaultKinds:
    stored = json.loads(DEFAULTS.read_text())["projected" if projected else "spatial"]
    prior = DeparturePrior.from_json(stored["prior"])
    return DefaultKinds(prior, tuple(stored["typical"]), tuple(stored["response"]))
