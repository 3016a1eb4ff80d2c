"""The time and memory that `torchhalo train` needs, on mock hosts with 1,000 satellites each."""

import os
import subprocess
import sys
import time
from itertools import product

import numpy as np
from astropy.table import Table
from datasets import output_file, print_table

import torchhalo as th


def write_tables(n_hosts):
    random = np.random.default_rng(0)
    lg_m200, lg_c = random.uniform(11.7, 12.3, n_hosts), random.normal(0.94, 0.11, n_hosts)
    hosts = {"m200": 10**lg_m200, "c200": 10**lg_c, "r_complete": random.uniform(250, 450, n_hosts)}
    model = th.HaloModel(selection=th.RadialWindow(0, hosts["r_complete"]))
    tracers = th.mock_tracers(model, lg_m200, lg_c, n_tracers=1000)
    satellites = {name: x.numpy() for name, x in (tracers.columns | {"host": tracers.halo}).items()}
    files = output_file("speed_hosts.fits"), output_file("speed_satellites.fits")
    for table, file in zip((hosts, satellites), files, strict=True):
        Table(table).write(file, overwrite=True)
    return files


def measure(*arguments):
    command = [sys.executable, "-m", "torchhalo", "train", "--no-hubble-flow", *arguments]
    start = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"failed: {command}")
    gigabytes = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    return f"{time.perf_counter() - start:.0f} s, {gigabytes:.1f} GB"


if __name__ == "__main__":
    rows = []
    for n_hosts, flag in product((100, 1000), ("--no-calibrate", "--calibrate")):
        common = (*write_tables(n_hosts), flag, "--output", output_file("speed.h5"))
        times = [measure(*common, "--kind", kind) for kind in ("spline", "kde", "flow")]
        rows.append((f"{1000 * n_hosts:,}", f"`{flag}`", *times))
    print_table("Start-up and reading included", ("satellites", "", "spline", "kde", "flow"), rows)
