"""The published data that the experiments share. docs/data.md says where to get it."""

import os
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

import torchhalo as th
from torchhalo.training.departures import with_departures
from torchhalo.training.join import joined

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("TORCHHALO_DATA", ROOT.parent / "shared" / "data"))
_ELVIS = {"files": ("elvis_hosts.csv", "elvis_satellites.csv"), "h0": 71}
_TNG = {"files": ("tng100_hosts.csv", "tng100_satellites.csv.gz"), "h0": 67.74}
_EAGLE = {"files": ("eagle_hosts.csv", "eagle_galaxies.csv.gz"), "h0": 67.77, "omega_m": 0.307}
_EAGLE |= {"redshift": 0.1006, "box_size": 1e5 / 1.1006, "r_complete": "1 R200"}
_RELAXED, _CONCENTRATED, _LUMINOUS = ["fof_fraction > 0.6"], ["c200 > 3.5"], ["mstar > 0"]
# Arguments of read_simulation, and `drop` for what is withheld. TNG's c200 is noisy and low, and
# tells held-out hosts' masses no better than a published relation does.
SIMULATIONS = {
    "elvis": _ELVIS | {"host_cuts": _CONCENTRATED, "satellite_cuts": ["vpeak > 12"]},
    "elvis-subhalos": _ELVIS | {"host_cuts": _CONCENTRATED},
    "tng100": _TNG
    | {"host_cuts": _CONCENTRATED + _RELAXED, "satellite_cuts": _LUMINOUS, "drop": ["mstar"]},
    "tng100-subhalos": _TNG | {"host_cuts": _CONCENTRATED + _RELAXED, "drop": ["mstar"]},
    "tng-galaxies": _TNG | {"host_cuts": _RELAXED, "satellite_cuts": _LUMINOUS, "drop": ["c200"]},
    "tng-dark": _TNG
    | {"host_cuts": _RELAXED, "satellite_cuts": ["mstar == 0"], "drop": ["c200", "mstar"]},
    "subhalos": _TNG | {"host_cuts": _RELAXED, "drop": ["c200", "mstar"]},
    "eagle": _EAGLE | {"host_cuts": _RELAXED},
    "eagle-box": _EAGLE,  # mergers too, as a survey has them
    "multidark": {"files": ("multidark_hosts.csv", "multidark_particles.csv.gz"), "h0": 70},
}
JOINED = {"galaxies": ("tng-galaxies", "eagle")}
WINDOWS = dict.fromkeys([*SIMULATIONS, *JOINED], th.HostWindow(0.15, 1, "r200"))
WINDOWS |= dict.fromkeys(["elvis", "elvis-subhalos"], th.HostWindow(30, 300))
# ELVIS templates carry the paper's relation, and those without concentrations that of Dutton &
# Maccio (2014) at z = 0. The others' are fitted to their hosts.
PRIORS = dict.fromkeys(WINDOWS) | {"elvis": th.MassConcentration()}
PRIORS |= dict.fromkeys(["galaxies", "subhalos"], th.MassConcentration(0.922, -0.101, 0.11))

warnings.simplefilter("ignore", th.HaloWarning)  # the tables that are printed give the counts


def data_file(name):
    if not (DATA / name).is_file():
        raise SystemExit(
            f"{DATA / name} is missing; set TORCHHALO_DATA (see docs/contributing.md)."
        )
    return DATA / name


def output_file(name):
    (ROOT / "experiments" / "output").mkdir(exist_ok=True)
    return ROOT / "experiments" / "output" / name


@cache
def simulation(name):
    if name in JOINED:
        return joined([simulation(part) for part in JOINED[name]])
    options = dict(SIMULATIONS[name])
    files, drop = options.pop("files"), options.pop("drop", ())
    hosts = th.read_simulation(*(data_file(f"simulations/{x}") for x in files), **options)
    hosts = replace(hosts, has_concentration=False) if "c200" in drop else hosts
    return without_mstar(hosts) if "mstar" in drop else hosts


def without_mstar(hosts):
    columns = {name: x for name, x in hosts.satellite_columns.items() if name != "mstar"}
    return replace(hosts, satellite_columns=columns)


@cache
def folds(name, **training):
    """A template for each quarter of the hosts, trained on the other three.

    They are kept in experiments/output: delete them there after a change to the training.
    """
    stem = "-".join([name, *(f"{key}={value}" for key, value in sorted(training.items()))])
    paths = [output_file(f"fold-{stem}-{k}.h5") for k in range(4)]
    if not all(path.exists() for path in paths):
        trained = th.train_folds(simulation(name), concentration=PRIORS[name], **training)
        for k, (template, path) in enumerate(zip(trained, paths, strict=True)):
            with_own_dark(template, name, k).save(path)
    return [th.load_template(path) for path in paths]


def with_own_dark(template, name, fold):
    """The package's dark subhalos are TNG's, so a fold of TNG learns them from its own hosts."""
    hosts, dark = simulation(name), simulation("tng-dark")
    hosts = hosts.select_hosts(hosts.folds(4) != fold)
    if name not in ("galaxies", "subhalos", "tng100"):
        return with_departures(template, hosts)
    seen = [str(host).removeprefix("1:") for host in hosts.names]
    return with_departures(
        template, hosts, dark.select_hosts(np.isin(dark.names.astype(str), seen))
    )


def unseen(name, trained_on):
    """Pairs of a fold's template and those hosts of the set `name` that it never saw."""
    hosts, source = simulation(name), simulation(trained_on)
    prefix = f"{2 if name == 'eagle' else 1}:" if trained_on in JOINED else ""
    fold_of = dict(zip(map(str, source.names), source.folds(4), strict=True))
    fold = np.array([fold_of[f"{prefix}{host}"] for host in hosts.names])
    return [(one, hosts.select_hosts(fold == k)) for k, one in enumerate(folds(trained_on))]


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
