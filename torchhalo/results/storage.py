"""Fits in files: whole in HDF5, or as a table of halos."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhalo.data.tables.write import check_table_path, write_table
from torchhalo.files import Format, PathLike, check_writable, decode_labels, encode_labels
from torchhalo.physics.cosmology import Cosmology
from torchhalo.physics.stored import from_stored, to_stored
from torchhalo.results.fit import Fit
from torchhalo.results.masses import mass_keys
from torchhalo.templates.base import pack_template
from torchhalo.templates.info import Scatter
from torchhalo.templates.library import unpack_template

FIT_FORMAT = Format("fit", version=4, max_bytes=16_000_000_000)
HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf")
_UNITS = {"m200": "Msun", "r200": "kpc", "rmin": "kpc", "rmax": "kpc", "vmax": "km/s"}
_VERSION_1_UNITS = {f"centre_v{axis}": "km/s" for axis in "xyz"}  # those files do not state them


def check_fit_path(path: PathLike) -> None:
    """Refuse a path that `save_fit` could not write, before the fit is made."""
    (check_writable if Path(path).suffix.lower() in HDF5_SUFFIXES else check_table_path)(path)


def save_fit(fit: Fit, path: PathLike) -> None:
    """Write a fit to a file, whole or not at all.

    Args:
        fit: of one halo or a batch.
        path: .ecsv, .csv or .fits for a table with one row a halo; or .h5, which `load_fit` reads
            back whole.

    Example:
        >>> th.save_fit(fit, "fit.ecsv")
    """
    if Path(path).suffix.lower() not in HDF5_SUFFIXES:
        columns = fit.to_columns()
        own = {name + end: unit for name, unit in fit.units.items() for end in ("", "_err")}
        own |= {key: "kpc" for name in fit.definitions for key in mass_keys(name)[-3:]}
        units = {name: unit for name, unit in (_UNITS | own).items() if name in columns}
        write_table(path, columns, units=units, meta=dict(fit.settings))
        return
    arrays = {
        f"fit/{k}": x.numpy(force=True) for k, x in vars(fit).items() if isinstance(x, Tensor)
    }
    arrays |= {f"marginalized/{k}": x.numpy(force=True) for k, x in fit.marginalized.items()}
    arrays |= {f"df/{k}": x.numpy(force=True) for k, x in fit.df_record.items()}
    if fit.labels is not None:
        arrays["labels"] = encode_labels(np.asarray(fit.labels))
    causes = {cause: k for k, cause in enumerate(dict.fromkeys(fit.faults.values()))}
    if causes:
        arrays["faults"] = np.array([(halo, causes[cause]) for halo, cause in fit.faults.items()])
    packed = [pack_template(template) for template in fit.templates]
    for k, (_, stored) in enumerate(packed):
        arrays |= {f"templates/{k}/{name}": values for name, values in stored.items()}
    shapes = (
        x.reshape(-1, len(fit.names))[:, 2 : 2 + len(fit.profile.parameters)]
        for x in (fit.params, fit.errors)
    )
    mass_model, own_arrays = to_stored(fit.mass_model, *shapes)
    arrays |= {f"mass_model/{name}": values for name, values in own_arrays.items()}
    header = {
        "mass_model": mass_model,
        "definitions": fit.definitions,
        "names": fit.names,
        "units": dict(fit.units),
        "cosmology": asdict(fit.cosmology.map(lambda _: 0.0)),
        "scatter": fit.scatter and asdict(fit.scatter),
        "templates": [header for header, _ in packed],
        "settings": fit.settings,
        "warnings": fit.warnings,
        "causes": list(causes),
    }
    FIT_FORMAT.write(path, header, arrays)


def save_table(table: Any, path: PathLike) -> None:
    """Write an astropy table with its units, whole or not at all."""
    units = {name: str(column.unit) for name, column in table.columns.items() if column.unit}
    write_table(path, dict(table.columns), units=units, meta=table.meta)


def load_fit(path: PathLike) -> Fit:
    """A fit from an HDF5 file, with its settings and templates.

    Args:
        path: an .h5 file that `save_fit` or `torchhalo fit --output` wrote, in any release.

    Example:
        >>> th.save_fit(fit, "fit.h5")
        >>> print(f"{th.load_fit('fit.h5').m200:.0e} Msun")
        1e+12 Msun
    """
    header, arrays = FIT_FORMAT.read(path)

    def under(prefix: str) -> dict[str, np.ndarray]:
        return {k.removeprefix(prefix): x for k, x in arrays.items() if k.startswith(prefix)}

    try:
        stored = enumerate(header["templates"])
        cosmology = Cosmology(**header["cosmology"])
        mass_model = from_stored(cosmology, header.get("mass_model", {}), under("mass_model/"))
        return Fit(
            **{name: torch.from_numpy(values) for name, values in under("fit/").items()},
            names=tuple(header["names"]),
            units=header.get("units", _VERSION_1_UNITS),
            marginalized={k: torch.from_numpy(x) for k, x in under("marginalized/").items()},
            df_record={k: torch.from_numpy(x) for k, x in under("df/").items()},
            labels=decode_labels(arrays["labels"]).tolist() if "labels" in arrays else None,
            cosmology=mass_model.cosmology,
            profile=mass_model.profile,
            baryons=mass_model.baryons,
            definitions=tuple(header.get("definitions", ())),
            scatter=header["scatter"] and Scatter(**header["scatter"]),
            templates=tuple(unpack_template(own, under(f"templates/{k}/")) for k, own in stored),
            settings=header["settings"],
            warnings=tuple(header["warnings"]),
            faults={int(halo): header["causes"][k] for halo, k in arrays.get("faults", ())},
        )
    except (KeyError, RuntimeError, TypeError, ValueError) as error:
        raise FIT_FORMAT.damaged(path, repr(error)) from error
