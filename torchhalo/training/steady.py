"""Draws from random steady states in NFW halos, from a dwarf's stars to a cluster's particles.

    ln f = n ln(-E) - gamma E / v_c^2 - a ln(E - E_0) - beta ln L^2 - b ln(1 + L^2 / L_a^2)

Lengths are in r_s and speeds in v_s until the end. No code is shared with the likelihood.
"""

import functools

import numpy as np
import torch

from torchhalo.data.tracers import Tracers
from torchhalo.physics.halo import Halo

_LG_M200, _SIZE, _TRIALS = 12.0, 300, 30_000
_CENTRAL = 0.3  # the share whose tracers lie far inside the halo


def _depth(x: np.ndarray) -> np.ndarray:
    return np.log1p(x) / x


def _random_state(random: np.random.Generator, projected: bool) -> tuple[dict, float]:
    """Columns of one halo's tracers, and its lg c."""
    while True:
        c, central = 10 ** random.normal(0.92, 0.13), random.random() < _CENTRAL
        if central:
            high = c * np.exp(random.uniform(np.log(0.02), np.log(0.6)))
            low = high * np.exp(random.uniform(np.log(0.01), np.log(0.15)))
        else:
            low, high = c * np.exp(random.uniform(np.log([0.04, 0.6]), np.log([0.25, 1.5])))
        inner, outer = (low, 8 * high) if projected else (low, high)
        r = inner * (outer / inner) ** random.random(_TRIALS)
        share, angle = random.random(_TRIALS), random.uniform(0, np.pi, _TRIALS)
        power = 1 + central  # cold tracers need more trials at low speeds
        speed = np.sqrt(2 * _depth(r)) * share**power
        binding, momentum2 = _depth(r) - speed**2 / 2, (r * speed * np.sin(angle)) ** 2

        middle = np.sqrt(low * high)
        circular2 = _depth(middle) - 1 / (1 + middle)
        isothermal = random.integers(2)
        log_f = random.uniform(0.5, 8 if isothermal else 14) * np.log(binding)
        log_f += isothermal * random.uniform(-0.4, 3.2) * binding / circular2
        core = 1 - _depth(middle * 10 ** random.uniform(-1, 0.5))
        log_f -= central * random.uniform(0, 9) * np.log(1 - binding + core)
        typical2 = middle**2 * circular2
        log_f -= random.uniform(-0.7, 0.75) * np.log(momentum2 / typical2 + 1e-4)
        turn = np.log1p(momentum2 / typical2 / 10 ** random.uniform(-0.7, 0.8))
        log_f -= random.integers(2) * random.uniform(0, 1.5) * turn
        p = np.exp(log_f - log_f.max()) * r**3 * speed**3 / share * np.sin(angle)

        cosine = random.uniform(-1, 1, _TRIALS)  # between the radius and the line of sight
        seen = r * np.sqrt(1 - cosine**2) if projected else r
        p *= (seen > low) & (seen < high)
        p /= p.sum()
        if 0.08 < p @ np.log(seen / low) / np.log(high / low) < 0.7 and p @ p < 1 / (3 * _SIZE):
            break
    k = random.choice(_TRIALS, _SIZE, p=p)
    halo = Halo(*torch.tensor([_LG_M200, np.log10(c)]))
    r_s, v_s = map(float, halo.scales)
    v_r, v_t = v_s * speed[k] * np.cos(angle[k]), v_s * speed[k] * np.sin(angle[k])
    columns = {"r": r_s * r[k], "v_r": v_r, "v_t": v_t}
    if projected:
        across = v_t * np.cos(random.uniform(0, np.pi, _SIZE)) * np.sqrt(1 - cosine[k] ** 2)
        columns = {"r_proj": r_s * seen[k], "v_los": v_r * cosine[k] + across}
    window = {"rmin": np.full(_SIZE, r_s * low), "rmax": np.full(_SIZE, r_s * high)}
    return columns | window, np.log10(c)


@functools.cache
def steady_states(count: int, projected: bool) -> tuple[Tracers, Halo]:
    """A batch of tracers, and their true halos."""
    random = np.random.default_rng(0)
    tables, lg_c = zip(*(_random_state(random, projected) for _ in range(count)), strict=True)
    columns: dict = {name: np.stack([one[name] for one in tables]) for name in tables[0]}
    tracers = Tracers(**columns)
    truth = torch.tensor(lg_c, dtype=torch.float64)
    return tracers, Halo(torch.full_like(truth, _LG_M200), truth)
