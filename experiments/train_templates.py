"""Build the shipped templates: all of them, or those named as arguments.

A released template keeps its f and its units, so that published results can be repeated: only its
prior on departures is learned again. With `--anew`, the later ones are trained from the start.
"""

import sys

from datasets import PRIORS, ROOT, WINDOWS, folds, output_file, simulation

import torchhalo as th
from torchhalo.training.departures import with_departures

TNG = "IllustrisTNG TNG100-1: Nelson et al. 2019, arXiv:1812.05609"
EAGLE = "EAGLE: Schaye et al. 2015, MNRAS 446, 521; McAlpine et al. 2016"
PRIOR = "prior on c: Dutton & Maccio 2014, MNRAS 441, 3359"
CREDITS = {"galaxies": f"{TNG}; {EAGLE}; {PRIOR}", "subhalos": f"{TNG}; {PRIOR}"}
OTHER_SIMULATION = {"galaxies": "elvis", "subhalos": "elvis-subhalos"}
TRAINED_ON = {
    "galaxies": "galaxies",
    "subhalos": "subhalos",
    "tng100": "tng100",
    "groups": "tng100",
}
TRAINED_ON |= dict.fromkeys(["elvis", "elvis-kde", "elvis-flow"], "elvis")


def build(name):
    hosts, other = simulation(name), OTHER_SIMULATION[name]
    template = th.train_template(hosts, name=name, credit=CREDITS[name], concentration=PRIORS[name])
    template = th.calibrate(template, hosts, folds(name), window=WINDOWS[name])
    th.plot_template(template, hosts, folds(name)).savefig(output_file(f"{name}.png"))
    crossed = th.validate(
        simulation(other),
        template=template,
        tracers=40,
        window=WINDOWS[other],
        model={"rigid": True},
    )
    return template.with_info(shifts={"elvis": crossed.summary()[0]["bias_lg_m200"]})


def groups():
    """TNG's members among EAGLE's interlopers."""
    box, members = simulation("eagle-box"), th.load_template("tng100")
    masses = (members.info.lg_m200_range[0], float(box.lg_m200.max()))
    template = th.train_cylinder(members.with_info(lg_m200_range=masses), box)
    print(template.info.cylinder)  # without its slowing, it is also the default `Cylinder`
    # experiments/survey.py shows on HeCS and Coma that the scaling holds this far.
    tested = template.with_info(lg_m200_tested=15.3)
    return tested.with_info(name="groups", credit=f"{TNG}; {EAGLE}", shifts={})


if __name__ == "__main__":
    for name in [x for x in sys.argv[1:] if x != "--anew"] or TRAINED_ON:
        if "--anew" in sys.argv and name in (*CREDITS, "groups"):
            template = groups() if name == "groups" else build(name)
        else:
            template = th.load_template(name)
        template = with_departures(
            template, simulation(TRAINED_ON[name]), simulation("tng-dark"), 2000
        )
        if name == "groups":  # what its masses need among interlopers follows from those priors
            template = th.train_cylinder(template, simulation("eagle-box"))
        template.save(ROOT / "checkpoints" / f"{name}.h5")
        print(name, f"{template.info.departures.scatter:.3f}", flush=True)
