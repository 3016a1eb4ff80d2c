"""The Milky Way's mass under each choice of data and model, beside Li et al. (2020)."""

from datasets import data_file, output_file, print_table

import torchhalo as th

WINDOW = th.RadialWindow(40, 280)


def row(label, tracers, *selection, **options):
    fit = th.HaloModel(selection=[WINDOW, *selection], h0=67.77, **options).fit(tracers)
    errors = f"{fit.lg_m200_err:.3f}, {fit.lg_m200_err_total:.3f}"
    masses = ", ".join(f"{mass / 1e12:.2f}" for mass in fit.enclosed_mass([50, 100, 200]))
    return label, int(fit.n_tracers), f"{fit.m200 / 1e12:.2f}", errors, f"{fit.c:.1f}", masses


if __name__ == "__main__":
    theirs = th.read_tracers(data_file("milky_way/li2020_observed.csv"))
    lvdb = th.read_tracers(file := data_file("milky_way/lvdb_dwarf_mw.csv"))
    no_lmc = th.read_tracers(file, where=["host != lmc"])
    walsh, des = th.SurveyDepth.preset("walsh"), th.SurveyDepth.preset("des")
    rows = [
        ("Li et al. 2020, published", 28, "1.23", "0.07", "9.4", "0.39, 0.72, 1.15"),
        row("their satellites", theirs),
        row("their satellites, Walsh depth", theirs, walsh),
        row("built-in table", built_in := th.read_tracers("milky-way")),
        row("LVDB", lvdb),
        row("LVDB, Walsh depth", lvdb, walsh),
        row("LVDB, DES depth", lvdb, des),
        row("LVDB, no LMC satellites", no_lmc),
        row("LVDB, moving centre", lvdb, centre=th.MovingCentre(30)),
        row("LVDB, tempered clumps", lvdb, temper_clumps=True),
        row("LVDB, 0.02 mas/yr floor", lvdb, pm_error_floor=0.02),
        row("LVDB, flat prior", lvdb, prior="flat"),
        row("LVDB, with the mass function", lvdb, prior=["mc", "hmf"]),
        row("LVDB, `elvis-kde`", lvdb, template="elvis-kde"),
        row("LVDB, `elvis-flow`", lvdb, template="elvis-flow"),
        row("LVDB, `tng100`", lvdb, template="tng100"),
        row(
            "LVDB, DES depth, no LMC satellites, moving centre, floor",
            no_lmc,
            des,
            centre=th.MovingCentre(30),
            pm_error_floor=0.02,
        ),
    ]
    header = ("", "N", "M200", "statistical, total error", "c", "M(<50, 100, 200 kpc)")
    print_table("Masses in 1e12 Msun and errors in dex, at 40-280 kpc", header, rows)
    model = th.HaloModel()
    th.plot_fit(model, built_in, model.fit(built_in)).savefig(output_file("milky_way.png"), dpi=80)
