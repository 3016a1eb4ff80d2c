"""The fitted parameters: lg M200 and lg c, then the profile's own, then those of the effects."""

from collections.abc import Sequence

from torchhalo.errors import InputError
from torchhalo.numerics.parameter import Parameter
from torchhalo.observe.effect import Effect
from torchhalo.physics.mass_model import MassModel

LG_M200 = Parameter("lg_m200", 8.0, 17.0, scale=0.5)
LG_C = Parameter("lg_c", 0.0, 2.0, scale=0.4)


def parameters_of(mass_model: MassModel, effects: Sequence[Effect]) -> tuple[Parameter, ...]:
    """Hidden ones come last, so that `params` is the front of the list."""
    found = [LG_M200, LG_C, *mass_model.parameters]
    found += [parameter for effect in effects for parameter in effect.parameters]
    names = [parameter.name for parameter in found]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"two parts of the model name a parameter {twice[0]}; rename one.")
    return tuple(sorted(found, key=lambda parameter: parameter.hidden))


def shown_names(parameters: Sequence[Parameter]) -> tuple[str, ...]:
    """The names that go with `params`."""
    return tuple(parameter.name for parameter in parameters if not parameter.hidden)
