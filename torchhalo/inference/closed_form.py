"""ln L of the halo's parameters, in closed form from one climb.

The climb measured five numbers u, with the noise N. Component k of the prior expects m_k(halo) of
them, with the scatter S_k, and the speed also has an offset of variance t^2 that no data can show:

    L(halo) = sum over k of  share_k  Normal(u | m_k(halo), S_k + N + t^2)

Populations multiply. An effect's parameter that is in `params` moves u as the climb found.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchhalo.df.kinds import SPEED_PER_DEX, Family, log_shares
from torchhalo.inference.climb import Climb, bounded, from_logit, to_logit
from torchhalo.inference.problem import Chunk
from torchhalo.numerics import jet
from torchhalo.numerics.mixtures import inverse_and_log_det, log_volume, times
from torchhalo.numerics.parameter import Parameter
from torchhalo.observe.effect import Effect, Values
from torchhalo.observe.likelihood import Evaluator
from torchhalo.physics.halo import Halo
from torchhalo.physics.mass_model import MassModel
from torchhalo.templates.departures import NAMES

_PLACE = ("log_radius", "length_offset", "speed_offset")
Change = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Components:
    """One family's terms of the sum, as quadratic forms in a = (1, features, effects' offsets).

    Each tensor starts with [halos, components].
    """

    family: Family
    place: Values
    form: Tensor  # [a, a]: ln of a term is a . form . a
    score: Tensor  # [5, a]: score . a is the residual u - m, times the precision
    precision: Tensor  # [5, 5]

    @classmethod
    def of(
        cls, family: Family, place: Values, log_share: Tensor, measured: Tensor, noise: Tensor
    ) -> "Components":
        """`measured` [halos, 5, 1 + offsets] holds u, and its slopes by the effects' parameters."""
        mean, loading = family.means.like(noise), family.loading.like(noise)
        precision, log_det = inverse_and_log_det(noise[:, None] + family.covariances.like(noise))
        shape = (*precision.shape[:3], -1)
        constant = measured[:, None, :, :1] - mean[..., None]
        parts = (constant, -loading.expand(shape), measured[:, None, :, 1:].expand(shape))
        residual = torch.cat(parts, -1)
        score = precision @ residual
        log_norm = (log_det + len(NAMES) * math.log(math.tau)) / 2
        spare = (0, residual.shape[-1] - 1) * 2
        height = torch.nn.functional.pad((log_share - log_norm)[..., None, None], spare)
        return cls(family, place, height - residual.mT @ score / 2, score, precision)

    def variables(self, halo: Halo, offsets: Tensor | None = None) -> Tensor:
        """a [halos, a, points], for halos [points, halos]."""
        features = self.family.features(halo, self.place)
        parts = [torch.ones_like(features[..., :1]), features, *[offsets] * (offsets is not None)]
        return torch.cat([part.permute(1, 2, 0) for part in parts], 1)  # type: ignore[union-attr]

    def log_terms(self, products: Tensor) -> Tensor:
        """[halos, components, points], from `outer(a, a)`."""
        return self.form.flatten(2) @ products

    def map(self, change: Change) -> "Components":
        place = {name: change(x) for name, x in self.place.items()}
        return Components(self.family, place, *map(change, (self.form, self.score, self.precision)))


def outer(first: Tensor, second: Tensor) -> Tensor:
    """[halos, m n, points], from [halos, m, points] and [halos, n, points]."""
    return (first[:, :, None] * second[:, None]).flatten(1, 2)


@dataclass(frozen=True)
class ClosedForm:
    """The likelihood of all stretched populations. Effects' parameters not `given` are summed."""

    populations: tuple[tuple[Components, ...], ...]  # of each family
    mass_model: MassModel
    unseen: Tensor  # [halos, populations]: t^2
    log_constant: Tensor  # [halos]
    given: tuple[Parameter, ...]
    mean: Tensor  # [halos, given], in the coordinates of the climb
    precision: Tensor
    effects: tuple[Effect, ...]  # whose priors were in the climb, and are taken out again
    at_climb: Values  # all else that those priors were given

    @classmethod
    def of(cls, chunk: Chunk, climb: Climb, given: Sequence[Parameter] = ()) -> "ClosedForm":
        places = [climb.parameters.index(parameter) for parameter in given]
        of_given = climb.covariance[:, places][:, :, places]
        precision = torch.linalg.inv_ex(of_given).inverse
        populations, unseen = [], []
        for n, (k, df) in enumerate(chunk.stretched):
            own = slice(len(NAMES) * n, len(NAMES) * (n + 1))
            cross = climb.covariance[:, own][..., places]
            slopes = cross @ precision
            measured = torch.cat([climb.mean[:, own, None], slopes], -1)
            unseen.append(SPEED_PER_DEX**2 * chunk.unseen_variance(k).double())
            noise = climb.covariance[:, own, own] - slopes @ cross.mT
            noise = noise + torch.nn.functional.pad(unseen[-1][:, None, None], (0, 4, 0, 4))

            fixed, families = chunk.posterior.likelihoods[k].fixed, df.families
            place = {name: fixed[name].double() for name in _PLACE}
            shares = log_shares(families, fixed["log_satellite_odds"].double())
            pairs = zip(families, shares, strict=True)
            populations.append(tuple(Components.of(x, place, y, measured, noise) for x, y in pairs))

        at_climb = {name: x.double() for name, x in chunk.guess.items()}
        at_climb |= zip((own.name for own in climb.parameters), climb.mean.T, strict=True)
        effects = (e for e in chunk.posterior.effects if set(e.parameters) & set(given))
        return cls(
            populations=tuple(populations),
            mass_model=chunk.posterior.mass_model.map(Tensor.double),
            unseen=torch.stack(unseen, 1),
            log_constant=climb.log_integral - log_volume(of_given),
            given=tuple(given),
            mean=climb.mean[:, places],
            precision=precision,
            effects=tuple(effects),
            at_climb=at_climb if given else {},
        )

    def of_halos(self, values: Values, compiled: Evaluator | None = None) -> Tensor:
        """ln L [..., halos], from the parameters by name. It takes jets."""
        own = (*self.mass_model.parameters, *self.given)
        names = ["lg_m200", "lg_c", *(parameter.name for parameter in own)]
        return jet.elementwise(functools.partial(self._log_l, names), *(values[x] for x in names))

    def select(self, keep: Any) -> "ClosedForm":
        return self._map(lambda x: x[keep])

    def to(self, device: Any) -> "ClosedForm":
        return self._map(lambda x: x.to(device))

    def _log_l(self, names: Sequence[str], *inputs: Tensor) -> Tensor:
        like = inputs[0]
        points = (x.double().reshape(-1, like.shape[-1]) for x in inputs)
        values = dict(zip(names, points, strict=True))
        total, offsets = self._of_given({own.name: values.pop(own.name) for own in self.given})
        halo = self.mass_model.halo(**values)
        for families in self.populations:
            variables = (one.variables(halo, offsets) for one in families)
            terms = [one.log_terms(outer(a, a)) for one, a in zip(families, variables, strict=True)]
            total = total + torch.cat(terms, 1).logsumexp(1).T
        return total.reshape(like.shape).to(like.dtype)

    def _of_given(self, values: Values) -> tuple[Tensor, Tensor | None]:
        """The factor of the effects' parameters alone, and their offsets from the climb's."""
        total, coordinates = self.log_constant, []
        for parameter in self.given:
            coordinates.append(values[parameter.name])
            if bounded(parameter):
                coordinates[-1] = to_logit(parameter, coordinates[-1])
                total = total - from_logit(parameter, coordinates[-1])[1]
        if not coordinates:
            return total, None
        for effect in self.effects:
            total = total - effect.log_prior({**self.at_climb, **values})
        offsets = torch.stack(coordinates, -1) - self.mean
        return total - (offsets * times(self.precision, offsets)).sum(-1) / 2, offsets

    def _map(self, change: Change) -> "ClosedForm":
        tensors = {name: change(x) for name, x in vars(self).items() if isinstance(x, Tensor)}
        return replace(
            self,
            **tensors,  # type: ignore[arg-type]
            populations=tuple(tuple(one.map(change) for one in own) for own in self.populations),
            mass_model=self.mass_model.map(change),
            at_climb={name: change(x) for name, x in self.at_climb.items()},
        )
