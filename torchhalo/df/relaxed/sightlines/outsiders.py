"""Interlopers beside members that are read off a table."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchhalo.observe.densities import Data
from torchhalo.observe.effect import Values
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.mixture import neighbours
from torchhalo.observe.terms import HostState
from torchhalo.templates.base import Template

# Foreground stars owe nothing to cosmology, so these priors do not follow the mass: a beta
# distribution for the field's share, and a normal one for ln of the neighbours for each member.
_FIELD, _NEIGHBOURS = (2.0, 8.0), (-1.7, 1.5)


@dataclass(frozen=True)
class Shares:
    """One halo's. A free DF reaches any depth, so it holds the neighbours itself."""

    template: Template
    freedom: Freedom
    state: HostState
    mixes: bool

    @staticmethod
    def log_prior(values: Values, freedom: Freedom) -> Tensor:
        (a, b), (mean, width), field = _FIELD, _NEIGHBOURS, values["interloper_fraction"]
        log_beta = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
        odds = (values["log_neighbours"] - mean) / width
        total = (a - 1) * field.log() + (b - 1) * (-field).log1p() - 0.5 * odds**2
        return total + (log_beta - math.log(width * math.sqrt(2 * math.pi)))

    def of(self, rows: Data, window: Data, own: Tensor) -> tuple[Tensor, Tensor | None]:
        """ln of the members' share, and of the outsiders' part of each row's p."""
        if "vmax" not in window and "background" in self.state:  # photometry
            share = self.state["background"].sigmoid()
            flat = rows["log_weight"][:, 0] - window["log_weight"].logsumexp(-1)[own]
            return (-share).log1p(), share.log() + flat
        if not self.mixes:
            return torch.zeros_like(self.state["log_r_s"]), None
        share, log_weight = self.state["interloper_fraction"], rows["log_weight"][:, 0]
        field = share.log() + log_weight - window["log_weight"].logsumexp(-1)[own]
        if "v_los" in rows:
            field = field - (2 * window["vmax"][own, 0]).log()
        if self.freedom == Freedom.FREE:
            return (-share).log1p(), field
        odds = self.state["log_neighbours"]
        members = (-share).log1p() - odds.exp().log1p()
        density, count = (
            (neighbours(self.template, self.state.__getitem__, x) + x["log_weight"]).logsumexp(-1)
            for x in (rows, window)
        )
        return members, torch.stack([field, members + odds + density - count[own]]).logsumexp(0)
