"""How a population of tracers is modelled."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

from torchhalo.data.sun import Sun
from torchhalo.files import PathLike
from torchhalo.observe.effect import Effect
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.selection.parts import Selection, SelectionPart
from torchhalo.physics.cosmology import Cosmology
from torchhalo.physics.mass_model import MassModel
from torchhalo.templates.base import Template
from torchhalo.templates.free import FreeTemplate
from torchhalo.templates.library import DEFAULT_TEMPLATE, load_template

AUTOMATIC = "auto"


class Population:
    """A kind of tracer: the template that it follows, and how it was selected.

    Args:
        template: a shipped template's name, a file or a `Template`; "auto" for the best shipped
            one for each halo; "steady" for stars or clusters; or "free" to assume least.
        selection: a `RadialWindow` or another part of a selection, or a list of them.

    Example:
        >>> import torchhalo as th
        >>> Population("free", th.RadialWindow(10, 100))
        Population('free', [RadialWindow(10, 100)])
    """

    def __init__(
        self,
        template: PathLike | Template = DEFAULT_TEMPLATE,
        selection: SelectionPart | Sequence[SelectionPart] | None = None,
    ) -> None:
        self.automatic = isinstance(template, str) and template == AUTOMATIC
        self.template = load_template(DEFAULT_TEMPLATE if self.automatic else template)
        self.selection = Selection.of(selection)
        self.freedom = Freedom.FREE if isinstance(self.template, FreeTemplate) else Freedom.RIGID

    def following(self, template: Template, freedom: Freedom) -> "Population":
        """The same tracers under another DF.

        Args:
            template: what they are taken to follow.
            freedom: how far they may depart from it.

        Example:
            >>> th.Population("elvis").following(model.template, th.Freedom.RELAXED).freedom.name
            'RELAXED'
        """
        other = copy.copy(self)
        other.template, other.freedom = template, freedom
        return other

    def __repr__(self) -> str:
        name = AUTOMATIC if self.automatic else self.template.info.name
        return f"Population({name!r}, {self.selection.parts()})"


@dataclass(frozen=True, kw_only=True)
class Options:
    """What all populations share. `HaloModel` documents the fields."""

    mass_model: MassModel
    sun: Sun
    pm_error_floor: float
    draws: int
    seed: int
    depth: float | None
    effects: tuple[Effect, ...]

    @property
    def cosmology(self) -> Cosmology:
        return self.mass_model.cosmology

    @property
    def vectors(self) -> bool:
        return any(effect.needs_vectors for effect in self.effects)

    @property
    def reshaped(self) -> bool:
        return any(effect.reshapes_density for effect in self.effects)

    @property
    def stretched(self) -> bool:
        return any(effect.stretches for effect in self.effects)

    @property
    def outsiders(self) -> bool:
        return any(effect.admits_outsiders for effect in self.effects)
