"""The published data that the experiments share. docs/data.md says where to get it."""

import os
import warnings
from functools import cache
from pathlib import Path

import torchhalo as th

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("TORCHHALO_DATA", ROOT.parent / "shared" / "data"))
_TNG = {"h0": 67.74, "host_cuts": ["c200 > 3.5", "fof_fraction > 0.6"]}
SIMULATIONS = {
    "elvis": {"h0": 71, "host_cuts": ["c200 > 3.5"], "satellite_cuts": ["vpeak > 12"]},
    "tng100": _TNG | {"satellite_cuts": ["mstar > 0"]},  # what a survey sees
    "tng100-subhalos": _TNG,  # dark ones too
}
WINDOWS = dict.fromkeys(SIMULATIONS, th.HostWindow(0.15, 1, "r200")) | {
    "elvis": th.HostWindow(30, 300)
}
# ELVIS templates carry the paper's relation. Those of TNG are fitted to its hosts.
PRIORS = dict.fromkeys(SIMULATIONS) | {"elvis": th.MassConcentration()}

warnings.simplefilter("ignore", th.HaloWarning)  # the tables that are printed give the counts


def data_file(name):
    if not (DATA / name).is_file():
        raise SystemExit(f"{DATA / name} is missing; set TORCHHALO_DATA (see docs/data.md).")
    return DATA / name


def output_file(name):
    (ROOT / "experiments" / "output").mkdir(exist_ok=True)
    return ROOT / "experiments" / "output" / name


@cache
def simulation(name):
    files = ("tng100_hosts.csv", "tng100_satellites.csv.gz")
    files = ("elvis_hosts.csv", "elvis_satellites.csv") if name == "elvis" else files
    return th.read_simulation(*(data_file(f"simulations/{x}") for x in files), **SIMULATIONS[name])


@cache
def folds(name, **training):
    """A template for each quarter of the hosts, trained on the other three."""
    return th.train_folds(simulation(name), concentration=PRIORS[name], **training)


def held_out(name, *, training=None, mocks=9400, **options):
    """About `mocks` fits of each size, on hosts that their template never saw."""
    hosts = simulation(name)
    defaults = {"window": WINDOWS[name], "repeats": -(-mocks // hosts.n_hosts)}
    return th.validate(hosts, template=folds(name, **training or {}), **defaults | options)


def print_table(title, header, rows):
    """In Markdown, as the docs show it."""
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def bias_and_scatter(record, name="lg_m200"):
    return f"{record[f'bias_{name}']:+.3f}, {record[f'scatter_{name}']:.3f}"
