"""The published data that the experiments share. docs/data.md says where to get it."""

import os
import warnings
from functools import cache
from pathlib import Path

import torchhalo as th

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("TORCHHALO_DATA", ROOT.parent / "shared" / "data"))
WINDOWS = {"elvis": th.HostWindow(30, 300), "tng100": th.HostWindow(0.15, 1, "r200")}
# ELVIS templates carry the paper's relation. That of TNG is fitted to its hosts.
PRIORS = {"elvis": th.MassConcentration(), "tng100": None}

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
    if name == "elvis":
        satellites, options = "elvis_satellites.csv", {"h0": 71, "satellite_cuts": ["vpeak > 12"]}
        cuts = ["c200 > 3.5"]
    else:
        satellites, options = "tng100_satellites.csv.gz", {"h0": 67.74}
        cuts = ["c200 > 3.5", "fof_fraction > 0.6"]
    tables = (data_file(f"simulations/{file}") for file in (f"{name}_hosts.csv", satellites))
    return th.read_simulation(*tables, host_cuts=cuts, **options)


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
