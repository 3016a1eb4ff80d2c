"""The contract of an effect. Other code calls these hooks, and knows no effect by name."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, TypeAlias

from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.numerics.newton import Maximum, Objective
from torchhalo.numerics.parameter import Parameter
from torchhalo.observe.densities import Density
from torchhalo.physics.halo import Halo
from torchhalo.templates.base import Template

# These classes hold effects, and so cannot be imported here. A subclass names the real ones.
Likelihood: TypeAlias = Any
Options: TypeAlias = Any
Selected: TypeAlias = Any
Values = Mapping[str, Tensor]


class Effect:
    """Something that acts on tracers besides the halo's gravity, with parameters of its own.

    A subclass overrides only the hooks that it needs, and goes to `HaloModel(effects=[...])`. A fit
    passes values that carry their own derivatives, so formulas keep to arithmetic, powers, `exp`,
    `log`, `log1p` and `sqrt`. Lengths are in kpc and velocities in km/s. A default fit describes
    the rows before it tries any halo, so there the hooks on rows get a first guess at the halo.

    Example:
        Velocities that are all too high by a common, unknown factor:

        >>> class Stretch(Effect):
        ...     parameters = (Parameter("stretch", 0.5, 2.0, scale=0.1, start=1.0),)
        ...
        ...     def log_prior(self, values):
        ...         return -0.5 * ((values["stretch"] - 1) / 0.05) ** 2
        ...
        ...     def host_state(self, state, halo, template):
        ...         return {"log_v_s": state["log_v_s"] + state["stretch"].log()}
    """

    #: Columns of the table whose values split a halo's rows into hosts. The hooks get them by name.
    host_columns: ClassVar[tuple[str, ...]] = ()
    #: Whether nodes carry the velocity `vx, vy, vz` and the outward unit vector `nx, ny, nz`.
    needs_vectors: ClassVar[bool] = False
    #: Whether the potential changes with time, so that `orbits` gives the turning points.
    follows_orbits: ClassVar[bool] = False
    #: Whether rows may be unrelated to the halo, in which case `mix` gives their probability.
    admits_outsiders: ClassVar[bool] = False
    #: Whether the effect only refines a template, and so has no place once a fit leaves that.
    refines_template: ClassVar[bool] = False
    #: Whether the effect lets the DF leave its template, and so has no place in a rigid model.
    leaves_template: ClassVar[bool] = False
    #: Whether the effect has a `reshaped` density. Normalisers then have nodes in radius.
    reshapes_density: ClassVar[bool] = False
    #: Whether the effect is the default fit's own stretch of the template.
    stretches: ClassVar[bool] = False

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The effect's parameters, with their bounds and starting values."""
        return ()

    def applies(self, tracers: Tracers, template: Template) -> bool:
        """Whether the effect acts on a population. It raises if it should, but cannot.

        Args:
            tracers: the population's table.
            template: the population's template.
        """
        return True

    def strangers(self, tracers: Tracers, options: Options) -> Iterator[tuple[Tensor, int]]:
        """Rows that are no sample of the DF, and are left out: a mask [rows], and a `Flag`.

        Args:
            tracers: the population's table.
            options: the model's settings.
        """
        yield from ()

    def constants(self, selected: Selected) -> Values:
        """Numbers from the data by name, each [halos]. The hooks get them as they get parameters.

        Args:
            selected: the tracers of one population, and their windows.
        """
        return {}

    def start(self, selected: Selected) -> Values:
        """Starting values from the data, by the parameter's name, each [halos].

        Args:
            selected: the tracers of one population, and their windows.
        """
        return {}

    def log_prior(self, values: Values) -> Tensor | float:
        """ln of the prior on the effect's parameters, [..., halos].

        Args:
            values: every parameter by name, each [..., halos].
        """
        return 0.0

    def host_values(self, values: Values) -> Values:
        """The parameters that differ from host to host, such as `lg_m200`, by name.

        Args:
            values: every parameter and every one of `host_columns`, each [..., hosts].
        """
        return {}

    def host_state(self, state: Values, halo: Halo, template: Template) -> Values:
        """The entries of the state that the effect changes, by name.

        Args:
            state: the template's units `log_r_s` and `log_v_s`, with the effects' parameters and
                `host_columns`, each [..., hosts].
            halo: each host's halo.
            template: the population's template.
        """
        return {}

    def prepare(self, likelihood: Likelihood, selected: Selected) -> Likelihood:
        """The likelihood with whatever the effect computes from the data, once before a fit.

        Args:
            likelihood: the terms and the normaliser of one population.
            selected: its tracers and their windows.
        """
        return likelihood

    def at_nodes(self, data: Values, host: Callable[[str], Tensor]) -> Values:
        """The entries of a term's data that the effect changes. Normalisers are terms too.

        Args:
            data: the nodes' coordinates by name, each [rows, nodes or 1].
            host: gives an entry of the state by name, [..., rows, 1].
        """
        return {}

    def reshaped(self, density: Density) -> Density:
        """A term's density under the effect. It gets the nodes after every `at_nodes`.

        Args:
            density: ln p from the template, a function for the state by name, and the nodes.
        """
        return density

    def mix(
        self, log_p: Tensor, per_row: Values, host: Callable[[str], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """ln p of each row with outsiders, and the part of it that members contribute.

        Args:
            log_p: the normalised ln p of members, [..., rows].
            per_row: what `prepare` gave each row, [rows].
            host: gives an entry of the state by name, [..., rows].
        """
        return log_p, log_p

    def settle(self, best: Maximum, posterior: Objective, all: Sequence[Parameter]) -> Maximum:
        """Correct the joint maximum of a rigid or free fit, where the effect would bias it.

        Args:
            best: the maximum of every halo.
            posterior: the function that was maximised.
            all: its parameters, in order.
        """
        return best

    def notices(self, values: Values, halo: Halo) -> Iterator[tuple[Tensor, str]]:
        """Warnings about a fit, each with the mask [halos] of those that it concerns.

        Args:
            values: the hidden parameters by name, and their errors as `name_err`, each [halos].
            halo: the best-fitting halos.
        """
        yield from ()

    def tracer_flags(self, selected: Selected, values: Values) -> Iterator[tuple[Tensor, int]]:
        """Remarks on tracers: a mask [rows] of those that it concerns, and a `Flag`.

        Args:
            selected: the tracers of one population, and their windows.
            values: the best-fitting parameters by name, each [halos].
        """
        yield from ()

    def orbits(self, today: Values, draw: Tensor, values: Values, options: Options) -> Values:
        """Distances along possible orbits by name, such as `pericentre`, each [rows, orbits].

        Args:
            today: each orbit's `r`, unit vector and velocity as observed, each [rows, orbits].
            draw: which draw of the parameters it takes, [rows, orbits].
            values: the parameters by name, each [draws, rows].
            options: the model's settings.
        """
        return {}

    def mock_motion(self, position: Tensor, velocity: Tensor, truth: Values) -> Tensor:
        """The velocities [rows, 3] of mock tracers under the effect.

        Args:
            position: from the halo's centre, [rows, 3].
            velocity: without the effect, [rows, 3].
            truth: the true parameters by name, each [rows].
        """
        return velocity

    def mock_observed(
        self, columns: Values, found: Tensor, truth: Values, uniform: Callable[[], Tensor]
    ) -> tuple[Values, Tensor]:
        """The columns of a mock table under the effect, and which rows the survey could find.

        Args:
            columns: as observed without the effect, each [rows].
            found: the mask without the effect, [rows].
            truth: the true parameters, the window's limits, and `lot`, a uniform number that each
                row keeps however often it is drawn again; each [rows].
            uniform: gives fresh uniform numbers, [rows].
        """
        return columns, found

    def settings(self) -> dict[str, Any]:
        """What a stored fit records of the effect, in plain JSON values."""
        return {type(self).__name__: {key: repr(value) for key, value in vars(self).items()}}

    def describe(self) -> Iterator[tuple[str, str]]:
        """The effect's lines in a report, each a label and a text."""
        yield from ()
