"""Mock fits of simulated hosts, and what they say about bias, scatter and coverage."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchhalo.data.simulation import Simulation
from torchhalo.files import Format, PathLike, decode_labels, encode_labels
from torchhalo.results.fit import Fit, finite_or_none
from torchhalo.templates.info import Scatter
from torchhalo.training.join import SOURCE

VALIDATION_FORMAT = Format("validation", version=2, max_bytes=16_000_000_000)
PARAMETERS = ("lg_m200", "lg_c")
ONE_SIGMA = 0.6827
_RESAMPLES = 400
_ENOUGH_HOSTS = 25  # for a simulation to count in full beside others

Columns = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """The true and fitted masses from `validate`, as two tables of NumPy columns.

    Args:
        hosts: `name`, `fold`, and the true `lg_m200` and `lg_c` (NaN if not known), each [hosts].
            With several simulations, `simulation` counts them from 0.
        fits: `n_tracers`, `host` (an index), `converged`, `at_bound`, and the fitted `lg_m200` and
            `lg_c`, each with `_err` and `_err_total` in dex; each [fits].
        settings: how the run was made, in plain JSON values.

    Example:
        >>> fits = {"host": np.array([0, 0]), "lg_m200": np.array([12.5, 11.75])}
        >>> Validation({"lg_m200": np.array([12.0])}, fits, {}).offsets().tolist()
        [0.5, -0.25]
    """

    hosts: Columns
    fits: Columns
    settings: Mapping[str, Any]

    def __repr__(self) -> str:
        return f"Validation({len(self.fits['host'])} fits of {len(self.hosts['name'])} hosts)"

    def offsets(self, name: str = "lg_m200") -> np.ndarray:
        """The fitted minus the true value of each fit, in dex, [fits].

        Args:
            name: "lg_m200" or "lg_c".
        """
        return self.fits[name] - self.hosts[name][self.fits["host"]]

    def scatter(self, rows: np.ndarray | slice = slice(None)) -> Scatter:
        """What must be added to the statistical errors for 68% of the fits to hold the truth.

        Each number of tracers counts the same, however many hosts are rich enough for it. So does
        each simulation that has 25 such hosts.

        Args:
            rows: the fits to use, as a mask [fits] or a slice.

        Example:
            >>> result = th.validate(simulation, template=model.template, tracers=20, repeats=2)
            >>> print(f"{result.scatter().lg_m200:.1f} dex")
            0.0 dex
        """
        size, host = self.fits["n_tracers"][rows], self.fits["host"][rows]
        source = self.hosts.get("simulation", np.zeros(len(self.hosts["name"])))[host]
        weights = np.zeros(len(host))
        for n in np.unique(size):
            for one in np.unique(source[size == n]):
                cell = (size == n) & (source == one)
                weights[cell] = min(len(np.unique(host[cell])), _ENOUGH_HOSTS) / cell.sum()
            weights[size == n] /= weights[size == n].sum()
        needed = [self.offsets(x)[rows] ** 2 - self.fits[f"{x}_err"][rows] ** 2 for x in PARAMETERS]
        return Scatter(*(root_of_quantile(variance, weights) for variance in needed))

    def summary(self) -> list[dict[str, Any]]:
        """One record for each number of tracers. Keys in `_err` are bootstrap errors over hosts.

        Example:
            >>> result = th.validate(simulation, template=model.template, tracers=20, repeats=2)
            >>> result.summary()[0]["n_tracers"]
            20
        """
        return [self._record(n) for n in np.unique(self.fits["n_tracers"]).tolist()]

    def save(self, path: PathLike) -> None:
        """Write a versioned HDF5 file, which `load_validation` reads.

        Args:
            path: the file, which is written whole or not at all.

        Example:
            >>> result = th.validate(simulation, template=model.template, tracers=20, repeats=2)
            >>> result.save("result.h5")
        """
        arrays = {f"fits/{name}": x for name, x in self.fits.items()}
        arrays |= {f"hosts/{name}": encode_labels(x) for name, x in self.hosts.items()}
        VALIDATION_FORMAT.write(path, {"settings": self.settings}, arrays)

    def _record(self, n_tracers: int) -> dict[str, Any]:
        rows = self.fits["n_tracers"] == n_tracers
        used, host = np.unique(self.fits["host"][rows], return_inverse=True)
        record: dict[str, Any] = {
            "n_tracers": n_tracers,
            "n_hosts": len(used),
            "n_fits": len(host),
            "n_unconverged": int((~self.fits["converged"][rows]).sum()),
            "n_at_bound": int(self.fits["at_bound"][rows].sum()),
        }
        # The first row of counts is the sample itself.
        random = np.random.default_rng(0)
        counts = random.multinomial(len(used), np.full(len(used), 1 / len(used)), _RESAMPLES)
        counts = np.vstack([np.ones(len(used)), counts])

        def mean(values: np.ndarray) -> np.ndarray:
            known = ~np.isnan(values)
            with np.errstate(invalid="ignore"):
                total = counts @ np.bincount(host, np.where(known, values, 0))
                return total / (counts @ np.bincount(host, known))

        for name in PARAMETERS:
            offset = self.offsets(name)[rows]
            bias = mean(offset)
            found = {"bias": bias, "scatter": np.sqrt((mean(offset**2) - bias**2).clip(0))}
            for label, suffix in (("coverage", "_err"), ("coverage_total", "_err_total")):
                error = self.fits[name + suffix][rows]
                unknown = np.isnan(self.hosts[name][used][host]) | np.isnan(error).all()
                found[label] = mean(np.where(unknown, np.nan, abs(offset) < error))
            for label, values in found.items():
                record[f"{label}_{name}"] = finite_or_none(float(values[0]))
                record[f"{label}_{name}_err"] = finite_or_none(_spread(values[1:]))
        return record


def host_table(simulation: Simulation, fold: np.ndarray) -> Columns:
    hosts = {"name": simulation.names, "fold": fold, "lg_m200": simulation.lg_m200.numpy()}
    hosts["lg_c"] = np.where(simulation.has_concentration.numpy(), simulation.lg_c.numpy(), np.nan)
    if SOURCE in simulation.host_columns:
        hosts["simulation"] = simulation.host_columns[SOURCE]
    return hosts


def fit_columns(fit: Fit) -> Columns:
    names = [name + end for name in PARAMETERS for end in ("", "_err", "_err_total")]
    names += ["n_tracers", "converged", "at_bound"]
    return {name: getattr(fit, name).cpu().numpy() for name in names}


def load_validation(path: PathLike) -> Validation:
    """Read what `Validation.save` or `torchhalo validate --output` wrote.

    Args:
        path: the HDF5 file.

    Example:
        >>> th.validate(simulation, template=model.template, tracers=20, repeats=2).save("run.h5")
        >>> th.load_validation("run.h5").offsets().shape
        (8,)
    """
    header, arrays = VALIDATION_FORMAT.read(path)
    tables: dict[str, Columns] = {"hosts": {}, "fits": {}}
    try:
        for key, values in arrays.items():
            table, name = key.split("/")
            tables[table][name] = decode_labels(values)
        return Validation(tables["hosts"], tables["fits"], header["settings"])
    except (KeyError, ValueError) as error:
        raise VALIDATION_FORMAT.damaged(path, repr(error)) from error


def _spread(values: np.ndarray) -> float:
    """A resample may hold no host with a concentration."""
    return float(np.nanstd(values)) if np.isfinite(values).any() else math.nan


def root_of_quantile(variance: np.ndarray, weights: np.ndarray) -> float:
    if not (usable := np.isfinite(variance)).any():
        return math.nan
    level = np.quantile(variance[usable], ONE_SIGMA, weights=weights[usable], method="inverted_cdf")
    return math.sqrt(max(level, 0))
