"""Time the package beside a SciPy baseline, and check that both find the same optimum."""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from baseline import Baseline
from datasets import print_table

import torchhalo as th

WINDOW = (30, 300)
MODEL = th.HaloModel(selection=th.RadialWindow(*WINDOW))
BASELINE_HALOS = 300  # it fits one at a time, so its time for the rest follows in proportion


def mocks(halos, size=40, **options):
    lg_m200 = np.random.default_rng(0).uniform(11.7, 12.3, halos)
    return th.mock_tracers(MODEL, lg_m200, n_tracers=size, **options)


def timed(work, repeats=5):
    """The result, and the median time after one run to warm up."""
    result, seconds = work(), []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return result, float(np.median(seconds))


def spherical(tracers):
    """r, v_r and v_t as [halos, tracers]."""
    if "x" not in tracers:
        return [tracers[name].view(tracers.n_halos, -1).numpy() for name in ("r", "v_r")]
    x, v = (
        np.stack([tracers[p + k].view(tracers.n_halos, -1) for k in "xyz"], -1) for p in ("", "v")
    )
    return from_vectors(x, v)


def from_vectors(x, v):
    r = np.linalg.norm(x, axis=-1)
    return [r, (x * v).sum(-1) / r, np.linalg.norm(np.cross(x, v), axis=-1) / r]


def error_draws(tracers, halos, draws=1024):
    """The usual way with errors: draws from them, weighted by the Jacobian."""
    rows, random, sky = tracers.select(tracers.halo < halos), np.random.default_rng(0), {}
    for name in ("ra", "dec", "distance", "v_los", "pmra", "pmdec"):
        noise = rows.get(f"{name}_err", 0)[:, None] * torch.tensor(
            random.normal(size=(len(rows), draws))
        )
        sky[name] = (rows[name][:, None] + noise).view(halos, -1, draws)
    x, v = th.Sun().to_galactocentric(**sky)
    return [*from_vectors(x.numpy(), v.numpy()), 4 * sky["distance"].log().numpy()]


def compare(label, tracers, columns, baseline, device, compile=False, repeats=5):
    model, halos = MODEL.to(device), list(zip(*columns, strict=True))[:BASELINE_HALOS]
    found, seconds = timed(lambda: model.fit(tracers, compile=compile).params.cpu(), repeats)
    theirs = (
        timed(lambda: [baseline.fit(*halo) for halo in halos], min(repeats, 3))[1]
        * tracers.n_halos
        / len(halos)
    )
    checked = np.array([baseline.fit(*halo, tight=True) for halo in halos[:50]])
    difference = abs(found[: len(checked), 0].numpy() - checked[:, 0]).max()
    return (
        label,
        f"{seconds:.3g} s",
        f"{theirs:.3g} s",
        f"{theirs / seconds:.3g}",
        f"{difference:.0e}",
    )


def grid(baseline, device):
    tracers = mocks(1)
    posterior, halo = MODEL.to(device).bind(tracers), [x[0] for x in spherical(tracers)]
    points = torch.cartesian_prod(
        torch.linspace(11.5, 12.5, 100), torch.linspace(0.5, 1.4, 100)
    ).double()
    ours, seconds = timed(lambda: posterior.log_prob(points[:, None]).cpu())
    other, theirs = timed(
        lambda: np.array([baseline.log_prob(x, *halo) for x in points.numpy()]), 1
    )
    difference = abs(points[ours.argmax(), 0] - points[other.argmax(), 0])
    return (
        "100 x 100 posterior grid",
        f"{seconds:.3g} s",
        f"{theirs:.3g} s",
        f"{theirs / seconds:.3g}",
        f"{difference:.0e}",
    )


def speed(halos, device, compile):
    baseline, full = Baseline(MODEL.template, WINDOW), mocks(halos)
    yield compare(f"{halos:,} x 40", full, spherical(full), baseline, device)
    if compile:
        start = time.perf_counter()
        MODEL.to(device).fit(full, compile=True)
        label = f"the same, compiled (first call {time.perf_counter() - start:.0f} s)"
        yield compare(label, full, spherical(full), baseline, device, compile=True)
    radial = mocks(halos, observables="v_r")
    yield compare("the same without v_t", radial, spherical(radial), baseline, device)
    sky = mocks(halos // 10, observables="heliocentric", errors=th.MockErrors(0.05, 2, 0.05))
    label = f"{halos // 10:,} x 40 from the Sun, with errors"
    yield compare(label, sky, error_draws(sky, 3), baseline, device, repeats=1)
    yield grid(baseline, device)
    for size in (40, 10 * halos):
        one = mocks(1, size)
        yield compare(f"one halo of {size:,}", one, spherical(one), baseline, device, repeats=3)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def growth(halos, device):
    """Run in a process of its own, because peak memory never falls."""
    model, tile = MODEL.to(device), mocks(min(halos, 10_000))
    model.fit(tile)
    copies = halos // tile.n_halos
    tracers = th.Tracers(**{k: x.view(-1, 40).repeat(copies, 1) for k, x in tile.columns.items()})
    held = sum(x.nbytes for x in (*tracers.columns.values(), tracers.halo)) / 1e6
    start = time.perf_counter()
    fit = model.fit(tracers)
    seconds = time.perf_counter() - start
    held += sum(x.nbytes for x in vars(fit).values() if isinstance(x, torch.Tensor)) / 1e6
    return (
        f"{halos:,}",
        f"{seconds:.3g} s",
        f"{halos / seconds:,.0f}",
        f"{held:,.0f} MB",
        f"{peak_megabytes() - held:,.0f} MB",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--halos", type=int, default=10_000, help="the other sizes follow from it")
    parser.add_argument("--compile", action=argparse.BooleanOptionalAction, default=True)
    options = parser.parse_args()
    sizes = []
    for factor in (1, 10, 100):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            sizes.append(process.submit(growth, factor * options.halos, options.device).result())
    header = (
        "halos of 40",
        "time",
        "fits a second",
        "input and results",
        "peak memory beyond them",
    )
    print_table("Growth", header, sizes)
    header = ("case", "torchhalo", "baseline", "ratio", "largest difference in lg M")
    print_table(
        f"{torch.get_num_threads()} threads, {options.device}, float64",
        header,
        speed(options.halos, options.device, options.compile),
    )
    print(f"\nPeak memory of these cases: {peak_megabytes():,.0f} MB")
