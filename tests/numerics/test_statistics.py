import pytest
import torch
from scipy.stats import norm

from torchhalo.numerics.statistics import thin, weighted_quantiles

LEVELS = (0.16, 0.5, 0.84)


@pytest.mark.parametrize("repeats", [1, 16, 64])
def test_a_thinned_sample_keeps_its_quantiles(repeats):
    values = torch.linspace(-5, 5, 1024, dtype=torch.float64).repeat(1, repeats)
    kept, weights = thin((-(values**2) / 2).exp(), 2048)
    assert kept.shape == (1, min(2048, 1024 * repeats))
    found = torch.cat(weighted_quantiles(values.gather(-1, kept), weights, LEVELS))
    assert found == pytest.approx(norm.ppf(LEVELS), abs=0.02)
