"""Exact draws from random steady states in NFW halos, from a dwarf's stars to a cluster's particles.

    ln f = n ln(-E) - gamma E / v_c^2 - a ln(E - E_0) - beta ln L^2 - b ln(1 + L^2 / L_a^2)

Lengths are in r_s and speeds in v_s until the end. No code is shared with the likelihood.
"""

import numpy as np
import torch

import torchhalo as th

LG_M200, SIZE, TRIALS = 12.0, 300, 40_000
CENTRAL = 0.3  # the share whose tracers lie far inside the halo


def depth(x):
    return np.log1p(x) / x


def random_state(random, projected):
    """Columns of one halo's tracers, and its lg c."""
    while True:
        c, central = 10 ** random.normal(0.92, 0.13), random.random() < CENTRAL
        if central:
            high = c * np.exp(random.uniform(np.log(0.02), np.log(0.6)))
            low = high * np.exp(random.uniform(np.log(0.01), np.log(0.15)))
        else:
            low, high = c * np.exp(random.uniform(np.log([0.04, 0.6]), np.log([0.25, 1.5])))
        inner, outer = (low, 8 * high) if projected else (low, high)
        r = inner * (outer / inner) ** random.random(TRIALS)
        share, angle = random.random(TRIALS), random.uniform(0, np.pi, TRIALS)
        power = 1 + central  # cold tracers need more trials at low speeds
        speed = np.sqrt(2 * depth(r)) * share**power
        binding, momentum2 = depth(r) - speed**2 / 2, (r * speed * np.sin(angle)) ** 2

        middle = np.sqrt(low * high)
        circular2 = depth(middle) - 1 / (1 + middle)
        log_f = random.uniform(0.5, 8) * np.log(binding)
        log_f += random.uniform(-0.4, 3.2) * (not central or random.integers(2)) * binding / circular2
        core = 1 - depth(middle * 10 ** random.uniform(-1, 0.5))
        log_f -= central * random.uniform(0, 9) * np.log(1 - binding + core)
        typical2 = middle**2 * circular2
        log_f -= random.uniform(-0.7, 0.75) * np.log(momentum2 / typical2 + 1e-4)
        turn = np.log1p(momentum2 / typical2 / 10 ** random.uniform(-0.7, 0.8))
        log_f -= random.integers(2) * random.uniform(0, 1.5) * turn
        p = np.exp(log_f - log_f.max()) * r**3 * speed**3 / share * np.sin(angle)

        cosine = random.uniform(-1, 1, TRIALS)  # between the radius and the line of sight
        seen = r * np.sqrt(1 - cosine**2) if projected else r
        p *= (seen > low) & (seen < high)
        p /= p.sum()
        if 0.08 < p @ np.log(seen / low) / np.log(high / low) < 0.7 and p @ p < 1 / (3 * SIZE):
            break
    k = random.choice(TRIALS, SIZE, p=p)
    halo = th.Halo(*torch.tensor([LG_M200, np.log10(c)]))
    r_s, v_s = map(float, halo.scales)
    v_r, v_t = v_s * speed[k] * np.cos(angle[k]), v_s * speed[k] * np.sin(angle[k])
    columns = {"r": r_s * r[k], "v_r": v_r, "v_t": v_t}
    if projected:
        across = v_t * np.cos(random.uniform(0, np.pi, SIZE)) * np.sqrt(1 - cosine[k] ** 2)
        columns = {"r_proj": r_s * seen[k], "v_los": v_r * cosine[k] + across}
    window = {"rmin": np.full(SIZE, r_s * low), "rmax": np.full(SIZE, r_s * high)}
    return columns | window, np.log10(c)


def steady_states(count, projected, seed=0):
    """A batch of tracers, and their true halos."""
    random = np.random.default_rng(seed)
    tables, lg_c = zip(*(random_state(random, projected) for _ in range(count)), strict=True)
    tracers = th.Tracers(**{name: np.stack([one[name] for one in tables]) for name in tables[0]})
    lg_c = torch.tensor(lg_c)
    return tracers, th.Halo(torch.full_like(lg_c, LG_M200), lg_c)
