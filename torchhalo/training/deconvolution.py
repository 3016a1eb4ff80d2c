"""Mixtures of Gaussians behind noisy points, by extreme deconvolution (Bovy et al. 2011)."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchhalo.numerics.mixtures import times

_ROUNDS = 80


@dataclass(frozen=True)
class Noisy:
    points: Tensor  # [n, d]
    noise: Tensor  # [n, d, d]

    def __len__(self) -> int:
        return len(self.points)

    def denoised(self, mixture: "Mixture") -> tuple[Tensor, Tensor, Tensor]:
        """Each component's share of each point, and the point's mean and covariance given that."""
        covariance, offset = mixture.covariance[:, None], self.points - mixture.mean[:, None]
        precision = (covariance + self.noise).inverse()
        log_p = (precision.logdet() - (offset * times(precision, offset)).sum(-1)) / 2
        gain = covariance @ precision
        share = (mixture.weight.log()[:, None] + log_p).softmax(0)
        return share, mixture.mean[:, None] + times(gain, offset), covariance - gain @ covariance


@dataclass(frozen=True)
class Mixture:
    weight: Tensor  # [components]
    mean: Tensor  # [components, d]
    covariance: Tensor  # [components, d, d]


def deconvolved(data: Noisy, start: Mixture, imagined: float) -> Mixture:
    """Each component also holds so many `imagined` points of its start, which steady it."""
    mixture = start
    for _ in range(_ROUNDS):
        share, points, spread = data.denoised(mixture)
        count = share.sum(1) + imagined
        mean = ((share[..., None] * points).sum(1) + imagined * start.mean) / count[:, None]
        offset = points - mean[:, None]
        squares = share[..., None, None] * (spread + offset[..., None] * offset[..., None, :])
        covariance = (squares.sum(1) + imagined * start.covariance) / count[:, None, None]
        mixture = Mixture(count / count.sum(), mean, (covariance + covariance.mT) / 2)
    return mixture


def with_tails(
    data: Noisy, start: Mixture, widths: Sequence[float], imagined: float
) -> tuple[Tensor, Tensor]:
    """The mean and covariance that all components share, but for their own factors in width.

    A few odd points then do not widen the narrowest. `start` gives the components' weights.
    """
    mean, covariance = start.mean[0], start.covariance[0]
    factor = mean.new_tensor(widths)[:, None] ** 2
    for _ in range(_ROUNDS):
        mixture = Mixture(
            start.weight, mean.expand(len(factor), -1), covariance * factor[..., None]
        )
        share, points, spread = (x.flatten(0, 1) for x in data.denoised(mixture))
        weight = (share.view(len(factor), -1) / factor).flatten()
        mean = (weight @ points + start.mean[0]) / (weight.sum() + 1)
        squares = spread + (points - mean)[:, None] * (points - mean)[..., None]
        total = (weight[:, None, None] * squares).sum(0) + imagined * start.covariance[0]
        covariance = (total + total.T) / (2 * (len(data) + imagined))
    return mean, covariance
