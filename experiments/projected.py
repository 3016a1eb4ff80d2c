"""Projected fits: held-out TNG hosts against a dispersion scaling, then Coma, M31 and SAGA."""

import numpy as np
from datasets import (
    WINDOWS,
    bias_and_scatter,
    data_file,
    held_out,
    output_file,
    print_table,
    simulation,
)

import torchhalo as th


def dispersion_scaling(name, n_tracers):
    """Errors of lg M = a + b lg sigma, with a and b fitted to the other folds."""
    hosts = simulation(name)
    tracers, host = th.draw_tracers(
        hosts, n_tracers, repeats=34, window=WINDOWS[name], observables="projected"
    )
    lg_sigma = tracers["v_los"].view(len(host), -1).square().mean(-1).log10().numpy() / 2
    lg_m200, fold = hosts.lg_m200[host].numpy(), hosts.folds(4)[host]
    offsets = np.empty(len(host))
    for k in range(4):
        line = np.polynomial.Polynomial.fit(lg_sigma[fold != k], lg_m200[fold != k], 1)
        offsets[fold == k] = line(lg_sigma[fold == k]) - lg_m200[fold == k]
    return f"{offsets.mean():+.3f}, {offsets.std():.3f}"


def simulated():
    rows = []
    for name in ("tng100", "tng100-subhalos"):
        for record in held_out(name, tracers=(40, 100), observables="projected").summary():
            n, total = record["n_tracers"], f"{record['coverage_total_lg_m200']:.2f}"
            rows.append(
                (
                    name,
                    n,
                    record["n_hosts"],
                    bias_and_scatter(record),
                    total,
                    dispersion_scaling(name, n),
                )
            )
    header = ("simulation", "N", "hosts", "bias, scatter", "total 68%", "dispersion scaling")
    print_table("lg M of held-out hosts along random axes", header, rows)


def weigh(label, model, tracers, figure=None):
    fit = model.fit(tracers)
    if figure:
        th.plot_fit(model, tracers, fit).savefig(output_file(figure), dpi=80)
    others = zip(fit.names[2:], fit.params[2:], fit.errors[2:], strict=True)
    return (
        label,
        int(fit.n_tracers),
        f"{fit.lg_m200:.2f} +- {fit.lg_m200_err_total:.2f}",
        f"{fit.c:.1f}",
        f"{fit.enclosed_mass(300):.2e}",
        ", ".join(
            f"{name} {x:.2f} +- {np.nan_to_num(float(error)):.2f}" for name, x, error in others
        ),
    )


def observed():
    coma = th.read_tracers(data_file("projected/coma_desi.dat"))
    host = th.Host(10.6839, 41.2657, distance=10 ** (24.45 / 5 - 2), velocity=-300)
    m31 = th.read_tracers(data_file("projected/lvdb_dwarf_m31.csv"), host=host)
    files = {x: data_file(f"projected/saga_dr3_{x}.mrt") for x in ("satellites", "hosts")}
    saga = th.read_tracers(
        files["satellites"], hosts=files["hosts"], join_on="HOSTID", host_property="log(M*)"
    )
    cluster = {"selection": th.RadialWindow(50, 2300), "redshift": 0.023}
    stack = {"selection": [th.RadialWindow(10, 300), th.VelocityWindow(275)]}
    rows = [
        weigh("Coma", th.HaloModel("tng100", **cluster), coma, "coma.png"),
        weigh("Coma, flat prior", th.HaloModel("tng100", prior="flat", **cluster), coma),
        weigh(
            "M31",
            th.HaloModel(selection=th.RadialWindow(20, 300), interlopers=False),
            m31,
            "m31.png",
        ),
        weigh("SAGA", th.HaloModel(**stack), saga, "saga.png"),
        weigh("SAGA, no interlopers", th.HaloModel(interlopers=False, **stack), saga),
        weigh("SAGA, power law", th.HaloModel(power_law=th.PowerLaw(10.5), **stack), saga),
    ]
    print_table("Observed systems", ("", "N", "lg M200", "c", "M(<300 kpc)", ""), rows)


if __name__ == "__main__":
    observed()
    simulated()
