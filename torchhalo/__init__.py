"""Weigh dark-matter halos from the positions and velocities of their satellites.

Names load on first use, so that the command line starts without importing torch, and a fit runs
without importing Lightning.
"""

import importlib
from typing import Any

from torchhalo._version import __version__

_MODULES = {
    "data.baryons": ["read_baryons"],
    "data.catalogues.read": ["read_tracers"],
    "data.sun": ["Sun"],
    "data.host": ["Host"],
    "data.simulation": ["Simulation"],
    "data.simulations.read": ["read_simulation"],
    "data.tracers": ["Tracers"],
    "errors": ["HaloWarning", "InputError"],
    "results.df.result": ["TracerDF"],
    "results.grid": ["PosteriorGrid"],
    "model": ["HaloModel"],
    "inference.priors": ["EnclosedMass"],
    "results.draws": ["PosteriorDraws"],
    "results.fit": ["Fit"],
    "results.storage": ["load_fit", "save_fit"],
    "observe.effect": ["Effect"],
    "effects.lmc": ["LMC"],
    "effects.moving_centre": ["MovingCentre"],
    "effects.photometry": ["with_photometry"],
    "effects.power_law": ["PowerLaw"],
    "observe.freedom": ["Freedom"],
    "observe.nodes.face_value": ["Kind"],
    "observe.population": ["Population"],
    "observe.selection.parts": [
        "Completeness",
        "PhaseSpaceSelection",
        "RadialWindow",
        "SurveyDepth",
        "VelocityWindow",
    ],
    "observe.selection.windows": ["Flag"],
    "numerics.parameter": ["Parameter"],
    "physics.baryons": ["Baryons"],
    "physics.cosmology": ["Cosmology"],
    "physics.definitions": ["convert_mass"],
    "physics.halo": ["Halo"],
    "physics.mass_model": ["MassModel"],
    "physics.nfw": ["NFW"],
    "physics.orbits": ["phase_angle", "radial_period", "turning_points"],
    "physics.profile": ["Profile"],
    "physics.profiles": ["Einasto", "GeneralisedNFW"],
    "plots.corner": ["plot_corner"],
    "plots.fit": ["plot_fit", "plot_posterior", "plot_profiles", "plot_tracers"],
    "plots.template": ["plot_template"],
    "plots.survey": ["plot_survey"],
    "survey.catalogue": ["Survey"],
    "survey.mock": ["mock_survey"],
    "survey.read": ["read_survey"],
    "survey.relation": ["Relation"],
    "survey.result": ["SurveyFit"],
    "survey.run": ["fit_survey"],
    "templates.base": ["Template"],
    "templates.info": ["MassConcentration"],
    "templates.library": ["list_templates", "load_template"],
    "training.train": ["train_template"],
    "validation.calibration": ["calibrate"],
    "validation.cylinders": ["train_cylinder", "validate_cylinder"],
    "validation.draws": ["HostWindow", "draw_tracers"],
    "validation.methods": ["log_orbit_density"],
    "validation.mocks": ["MockErrors", "mock_tracers"],
    "validation.result": ["Validation", "load_validation"],
    "validation.runner": ["train_folds", "validate"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

__all__ = ["__version__", *sorted(_HOMES)]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchhalo' has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchhalo.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
