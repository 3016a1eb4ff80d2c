"""Time the package in units of a SciPy baseline's time for one exact halo of 40.

Each case runs in a process of its own, because peak memory never falls, and times the baseline
beside itself, because a machine's speed drifts.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from baseline import Baseline
from benchmark_cases import BATCHES, DEFAULT, RIGID, WINDOW, groups, mocks
from datasets import print_table

import torchhalo as th

BASELINE_HALOS, SINGLE_HALOS, GROWTH = 100, 20, 10
_GROWN = ("unlike-rigid", "default")
HEADERS = {
    "Batches": ("case", "halos", "time", "fits a second", "units a halo", "times the baseline"),
    "Ten times the halos": (
        "case",
        "halos",
        "time",
        "ratio of times",
        "input and results",
        "peak memory beyond them",
    ),
    "One halo": ("case", "time", "units"),
    "The baseline": ("case", "torchhalo", "baseline", "ratio", "largest difference in lg M"),
}


class Bench:
    """Its methods give pairs of a table's title and one of its rows."""

    def __init__(self, options):
        self.device, self.scale = options.device, options.scale
        self.clock = time.process_time if options.cpu_time else time.perf_counter
        self.baseline = Baseline(RIGID.template, WINDOW)
        self.halos, self.units = spherical(mocks(BASELINE_HALOS)), []

    def once(self, work):
        start, result = self.clock(), work()
        if torch.device(self.device).type == "cuda":
            torch.cuda.synchronize()
        return result, self.clock() - start

    def timed(self, work):
        """The median of up to seven runs, as many as fit in two seconds."""
        seconds = []
        while len(seconds) < 7 and sum(seconds) < 2:
            seconds.append(self.once(work)[1])
        return float(np.median(seconds))

    def in_units(self, work):
        """The medians of its seconds and its units, over runs that alternate with the baseline."""
        seconds = []
        while len(seconds) < 3 or (len(seconds) < 11 and sum(seconds) < 6):
            baseline = self.once(lambda: [self.baseline.fit(*x) for x in self.halos])[1]
            self.units.append(baseline / BASELINE_HALOS)
            seconds.append(self.once(work)[1])
        return np.median(seconds), np.median(np.divide(seconds, self.units[-len(seconds) :]))

    def fit(self, pairs, **options):
        return [model.to(self.device).fit(tracers, **options) for model, tracers in pairs]

    def batch(self, name):
        label, halos, make = BATCHES[name]
        pairs = list(make(max(1, round(self.scale * halos))))
        self.fit([(model, tiled(tracers, first=200)) for model, tracers in pairs])  # builds tables
        seconds, units = self.in_units(lambda: self.fit(pairs))
        halos = sum(tracers.n_halos for _, tracers in pairs)
        units /= halos
        rates = (f"{halos / seconds:,.0f}", f"{units:.2g}", f"{1 / units:.3g}")
        yield "Batches", (label, f"{halos:,}", f"{seconds:.3g} s", *rates)

        if name not in _GROWN:
            return
        pairs = [(model, tiled(tracers, GROWTH)) for model, tracers in pairs]
        fits, longer = self.once(lambda: self.fit(pairs))
        held = sum(map(megabytes, [*fits, *(tracers for _, tracers in pairs)]))
        memory = (f"{held:,.0f} MB", f"{peak_megabytes() - held:,.0f} MB")
        times = (f"{longer:.3g} s", f"{longer / seconds:.1f}")
        yield "Ten times the halos", (label, f"{GROWTH * halos:,}", *times, *memory)

    def single(self):
        halos = [th.mock_tracers(RIGID, 12.0, n_tracers=40, seed=k) for k in range(SINGLE_HALOS)]
        rigid, bound = ([m.to(self.device).bind(x) for x in halos] for m in (RIGID, DEFAULT))
        ((projected, cluster),) = groups(1, 200)
        point = torch.tensor([12.0, 0.9], dtype=torch.float64, device=self.device).requires_grad_()
        milky_way = th.read_tracers("milky-way")
        cases = {
            "a fit of 40 exact tracers, `--rigid`": lambda: self.fit((RIGID, x) for x in halos),
            "the same, default flags": lambda: self.fit((DEFAULT, x) for x in halos),
            "a bound `log_prob` with its gradient, `--rigid`": lambda: [
                x.log_prob(point).backward() for x in rigid
            ],
            "the same, default flags ": lambda: [x.log_prob(point).backward() for x in bound],
            "a fit of 200 projected tracers": lambda: self.fit([(projected, cluster)]),
            "a fit of the built-in Milky Way": lambda: self.fit([(th.HaloModel(), milky_way)]),
        }
        for label, work in cases.items():
            count = len(work())
            seconds, units = (x / count for x in self.in_units(work))
            yield "One halo", (label, f"{1e3 * seconds:.3g} ms", f"{units:.3g}")

    def agreement(self):
        yield self.compare("1 x 100,000, `--rigid`", mocks(1, 100_000))
        tracers = mocks(1)
        bound, (halo,) = RIGID.to(self.device).bind(tracers), spherical(tracers)
        axes = torch.linspace(11.5, 12.5, 100), torch.linspace(0.5, 1.4, 100)
        points = torch.cartesian_prod(*axes).double()
        ours = bound.log_prob(points[:, None]).cpu()
        seconds = self.timed(lambda: bound.log_prob(points[:, None]))
        other, theirs = self.once(
            lambda: [self.baseline.log_prob(x, *halo) for x in points.numpy()]
        )
        difference = abs(points[ours.argmax(), 0] - points[np.argmax(other), 0])
        yield compared("a 100 x 100 posterior grid", seconds, theirs, difference)

    def compiled(self):
        tracers = mocks(max(500, round(self.scale * 10_000)))
        first = self.once(lambda: self.fit([(RIGID, tracers)], compile=True))[1]
        label = f"{tracers.n_halos:,} x 40, `--rigid --compile` (first call {first:.0f} s)"
        yield self.compare(label, tracers, compile=True)

    def compare(self, label, tracers, **options):
        (fit,), halos = self.fit([(RIGID, tracers)], **options), spherical(tracers)[:BASELINE_HALOS]
        seconds = self.timed(lambda: self.fit([(RIGID, tracers)], **options))
        theirs = self.timed(lambda: [self.baseline.fit(*x) for x in halos]) / len(halos)
        checked = np.array([self.baseline.fit(*x, tight=True)[0] for x in halos])
        difference = abs(fit.lg_m200[: len(halos)].cpu().numpy() - checked).max()
        return compared(label, seconds, theirs * tracers.n_halos, difference)


def compared(label, ours, theirs, difference):
    row = (label, f"{ours:.3g} s", f"{theirs:.3g} s", f"{theirs / ours:.3g}", f"{difference:.0e}")
    return "The baseline", row


def spherical(tracers):
    """Each halo's r, v_r and v_t."""
    x, v = (
        np.stack([tracers[p + k].view(tracers.n_halos, -1) for k in "xyz"], -1) for p in ("", "v")
    )
    r = np.linalg.norm(x, axis=-1)
    return list(
        zip(r, (x * v).sum(-1) / r, np.linalg.norm(np.cross(x, v), axis=-1) / r, strict=True)
    )


def tiled(tracers, copies=1, first=None):
    columns = {k: x.view(tracers.n_halos, -1)[:first] for k, x in tracers.columns.items()}
    return th.Tracers(**{k: x.repeat(copies, 1) for k, x in columns.items()})


def megabytes(holder):
    fields = [*vars(holder).values(), *getattr(holder, "columns", {}).values()]
    return sum(x.nbytes for x in fields if isinstance(x, torch.Tensor)) / 1e6


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def run(name, options):
    bench = Bench(options)
    return list(bench.batch(name) if name in BATCHES else getattr(bench, name)()), bench.units


if __name__ == "__main__":
    names = [*BATCHES, "single", "agreement", "compiled"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=names, default=names)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--scale", type=float, default=1, help="a factor on the numbers of halos")
    parser.add_argument("--cpu-time", action="store_true", help="for one thread on a busy machine")
    options = parser.parse_args()
    found, units = [], []
    for name in options.cases:
        print(name, end=" ", file=sys.stderr, flush=True)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            rows, own = process.submit(run, name, options).result()
        found, units = found + rows, units + [1e3 * unit for unit in own]
    print(f"\n{torch.get_num_threads()} threads, {options.device}, float64.", end=" ")
    units = units or [np.nan]
    print(f"A unit took {np.median(units):.2f} ms ({min(units):.2f} to {max(units):.2f}).")
    for title, header in HEADERS.items():
        if rows := [row for table, row in found if table == title]:
            print_table(title, header, rows)
