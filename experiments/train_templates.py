"""Rebuild the shipped templates, and compare the kinds on held-out ELVIS hosts."""

import sys
import time

import torch
from datasets import (
    PRIORS,
    ROOT,
    WINDOWS,
    bias_and_scatter,
    folds,
    held_out,
    output_file,
    print_table,
    simulation,
)

import torchhalo as th

CREDITS = {
    "elvis": "ELVIS: Garrison-Kimmel et al. 2014, MNRAS 438, 2578",
    "tng100": "IllustrisTNG TNG100-1: Nelson et al. 2019, arXiv:1812.05609",
}
TEMPLATES = {
    "elvis": ("elvis", "spline"),
    "elvis-kde": ("elvis", "kde"),
    "elvis-flow": ("elvis", "flow"),
    "tng100": ("tng100", "spline"),
}


def build(name):
    source, kind = TEMPLATES[name]
    hosts, start = simulation(source), time.perf_counter()
    template = th.train_template(
        hosts, kind=kind, name=name, credit=CREDITS[source], concentration=PRIORS[source]
    )
    seconds = time.perf_counter() - start
    template = th.calibrate(template, hosts, folds(source, kind=kind), window=WINDOWS[source])

    (other,) = set(CREDITS) - {source}
    crossed = th.validate(simulation(other), template=template, tracers=40, window=WINDOWS[other])
    template = template.with_info(shifts={other: crossed.summary()[0]["bias_lg_m200"]})
    template.save(ROOT / "checkpoints" / f"{name}.h5")
    th.plot_template(template, hosts, folds(source, kind=kind)).savefig(output_file(f"{name}.png"))

    records = held_out(source, training={"kind": kind}, tracers=(20, 40)).summary()
    log_p = template.info.provenance["held_out_log_p"]
    return (
        name,
        f"{log_p:.4f}",
        *map(bias_and_scatter, records),
        f"{seconds:.0f} s",
        f"{fits_a_second(template):,.0f}",
    )


def fits_a_second(template, halos=5000):
    model = th.HaloModel(template, th.RadialWindow(30, 300))
    tracers = th.mock_tracers(model, torch.full((halos,), 12.0), n_tracers=40)
    model.fit(tracers)
    start = time.perf_counter()
    model.fit(tracers)
    return halos / (time.perf_counter() - start)


if __name__ == "__main__":
    header = ("template", "held-out ln p", "N = 20", "N = 40", "training", "fits a second")
    rows = [build(name) for name in sys.argv[1:] or TEMPLATES]
    print_table("Bias and scatter of lg M on held-out hosts", header, rows)
    if "elvis-flow" in th.list_templates():
        direct = th.load_template("elvis-flow").direct()
        print(f"\nThe flow evaluated directly: {fits_a_second(direct, 500):,.0f} fits a second")
