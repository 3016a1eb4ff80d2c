"""The DFs that a halo's tracers may follow, each with its prior. This is the default fit.

    p(M, c | data) ~ p(M, c) sum over DFs of p(DF) integral of p(data | M, c, DF, a) p(a | DF) da

A DF is a template or the free one. `a` holds a template's departures and the centre's velocity,
or the free DF's coefficients. A DF of next to no weight is faded out before it is fitted, by a
smooth function of something cheaper, so that the result has no steps.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.inference.checks.projected import call_for_free
from torchhalo.inference.checks.template import misfit
from torchhalo.inference.choice import Choice
from torchhalo.inference.parameters import shown_names
from torchhalo.inference.peaks import Peak
from torchhalo.inference.problem import Problem
from torchhalo.numerics.mixtures import ramp
from torchhalo.numerics.segments import segment_sum
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.likelihood import Evaluator
from torchhalo.progress import progress_bar
from torchhalo.templates.library import list_templates, load_template

MILKY_WAYS, GALAXIES, SUBHALOS, _CYLINDERS = "elvis", "galaxies", "subhalos", "groups"
HEAVIEST_MILKY_WAY, _MASS_BLUR = 12.5, 0.1  # lg M200, and the width of the change in dex
_FAINTEST_GALAXY = 1e6  # Msun: the simulations behind `galaxies` resolve none below
# Prior probabilities: of dark subhalos, of a kind other than the one named, and of the free DF.
_DARK, _MISNAMED, _FREE = 0.05, 0.03, 0.04
_IF_GALAXIES = 0.1  # the factor on the last, where stellar masses show the tracers to be galaxies
_TRACERS_PER_HOST = 100  # as many independent ones as a host is worth in a rigid fit
# Another template fades in between these shares among rigid fits, and the free DF between these
# values of the template's `misfit`.
_TEMPLATE_FADE, _FREE_FADE = (0.03, 0.15), (9.0, 27.0)
_MOST_SUBSETS = 3  # populations, up to which any set of them may be free


@dataclass(frozen=True)
class Branch:
    """One DF for some halos."""

    choice: Choice  # of the whole batch
    peak: Peak
    log_prior: Tensor  # [the chunk's halos]
    foreign: Tensor  # [the chunk's halos, populations]: whether the DF is not the one asked for

    @property
    def log_weight(self) -> Tensor:
        return self.log_prior + self.peak.components.log_total


def branches(
    problem: Problem, compiled: Evaluator | None = None, progress: bool = False
) -> Iterator[Branch]:
    """Every halo comes at least once."""
    first, undecided = from_columns(problem)
    like, shown = problem.tables[0].get("r").detach(), len(shown_names(problem.parameters))
    evidence = like.new_full((problem.n_halos,), -1e35)  # of the templates so far
    strain = like.new_zeros(undecided.shape)  # their misfit, averaged by that
    call = torch.zeros_like(strain)  # for a free DF, from projected tables
    start = like.new_full((problem.n_halos, len(problem.parameters)), torch.nan)

    def peaks(label: str, choice: Choice, halos: Tensor, x: Tensor | None) -> Iterator[Peak]:
        with progress_bar(label, int(halos.sum()), progress and bool(halos.any())) as advance:
            for chunk in problem.choosing(choice).chunks(halos):
                yield Peak.of(chunk, compiled, None if x is None else x[chunk.halos])
                advance(len(chunk.posterior.n_tracers))

    for choice, log_prior, x in _templates(problem, first, undecided):
        for peak in peaks("Fitting", choice, log_prior.isfinite(), x):
            halos = peak.chunk.halos
            foreign = (choice.differs(first) & ~undecided)[halos]
            yield (branch := Branch(choice, peak, log_prior[halos], foreign))
            before = evidence[halos].clone()
            share = (branch.log_weight - before).sigmoid()[:, None]
            evidence[halos] = before.logaddexp(branch.log_weight)
            if any(_projected(problem)):
                call[halos] = call_for_free(peak.chunk, peak.best.x, peak.scores).to(like)
            if any(problem.departing):
                strain[halos] = strain[halos].clone().lerp(misfit(peak.scores).to(like), share)
                best = peak.best.x.detach().where(share > 0.5, start[halos])
                start[halos, :shown] = best[:, :shown]

    for where in _subsets(problem):
        choice = first.with_freedom(Freedom.FREE, where.expand_as(undecided))
        fade = ramp(strain, *_FREE_FADE).where(call.new_tensor(problem.departing) > 0, call)
        fade = fade[:, where].amin(1)
        prior = like.new_full((problem.n_halos,), math.log(_FREE))
        for table in itertools.compress(problem.tables, where.tolist()):
            galaxies = _known_tracers(problem, table).get(GALAXIES, False)
            prior = prior + math.log(_IF_GALAXIES) * torch.as_tensor(galaxies, device=like.device)
        for peak in peaks("Fitting a free DF", choice, fade > 0, start):
            halos = peak.chunk.halos
            # It is the posterior share that fades in, since the odds may be anything by then.
            log_odds = prior[halos] + peak.components.log_total - evidence[halos]
            held = torch.nn.functional.softplus((1 - fade[halos]).clamp(min=1e-30).log() + log_odds)
            log_prior = prior[halos] + fade[halos].log() - held.where(fade[halos] < 1, 0)
            yield Branch(choice, peak, log_prior, where.expand(len(log_prior), -1))


def averages(problem: Problem) -> bool:
    """Whether the posterior is a mixture, and not that of one DF."""
    return not problem.rigid and (any(problem.departing) or bool(from_columns(problem)[1].any()))


@torch.no_grad()
def frees_projected(problem: Problem) -> bool:
    """Whether a projected table has a free DF beside its template, which takes a fit to tell."""
    if not any(_projected(problem)):
        return False
    peaks = map(Peak.of, problem.choosing(from_columns(problem)[0]).chunks())
    return any(call_for_free(peak.chunk, peak.best.x, peak.scores).any() for peak in peaks)


def _projected(problem: Problem) -> list[bool]:
    """Whether each population is projected, and has a template that it may leave."""
    able = not (problem.rigid or any(effect.host_columns for effect in problem.effects))
    pairs = zip(problem.tables, problem.populations, strict=True)
    return [able and x.frame == "projected" and one.freedom != Freedom.FREE for x, one in pairs]


def from_columns(problem: Problem) -> tuple[Choice, Tensor]:
    """The templates that were named or that a table calls for, and where there is neither."""
    choice = Choice.of(problem.populations, problem.n_halos, problem.tables[0].device)
    undecided = torch.zeros_like(choice.index, dtype=torch.bool)
    for k, (table, population) in enumerate(zip(problem.tables, problem.populations, strict=True)):
        undecided[:, k] = population.automatic
        for name, halos in _known_tracers(problem, table).items() if population.automatic else ():
            where = torch.zeros_like(undecided)
            where[:, k] = halos
            choice, undecided = choice.with_template(load_template(name), where), undecided & ~where
    return choice, undecided


def _known_tracers(problem: Problem, table: Tracers) -> dict[str, Tensor | bool]:
    """Templates by name, each with the halos whose table calls for it."""
    if table.frame == "projected" and problem.options.outsiders and _CYLINDERS in list_templates():
        return {_CYLINDERS: True}
    if "mstar" not in table:
        return {}
    kinds = torch.stack([table["mstar"] > _FAINTEST_GALAXY, table["mstar"] == 0, table.halo >= 0])
    bright, dark, count = segment_sum(kinds.long(), table.halo, table.n_halos)
    return {GALAXIES: 2 * bright > count, SUBHALOS: 2 * dark > count}


def _templates(
    problem: Problem, first: Choice, undecided: Tensor
) -> Iterator[tuple[Choice, Tensor, Tensor | None]]:
    """Each choice of templates with its ln prior [halos], and starting points if there are any."""
    zero = problem.tables[0].get("r").new_zeros(problem.n_halos)
    own = problem.populations[0]
    if undecided.any():
        choices = [first.with_template(load_template(x), undecided) for x in (GALAXIES, SUBHALOS)]
        halos = undecided.any(1)
    elif _may_be_misnamed(problem):
        other = GALAXIES if own.template.info.name == SUBHALOS else SUBHALOS
        choices, halos = [first.with_template(load_template(other), ~undecided)], zero == 0
    else:
        yield first, zero, None
        return
    choices.insert(0, first)
    value, x, count = _rigid_fits(problem, choices, halos)
    if undecided.any():
        heavy = (x[:2, :, 0].mean(0).nan_to_num() - HEAVIEST_MILKY_WAY) / _MASS_BLUR
        luminous = torch.nn.functional.logsigmoid(torch.stack([-heavy, heavy]))
        log_prior = torch.cat([luminous + math.log(1 - _DARK), zero[None] + math.log(_DARK)])
    else:
        log_prior = torch.stack([zero + math.log(1 - _MISNAMED), zero + math.log(_MISNAMED)])
    log_share = (log_prior + value / (1 + count / _TRACERS_PER_HOST)).log_softmax(0)
    fade = ramp(log_share, *map(math.log, _TEMPLATE_FADE))
    fade = torch.cat([fade[:1].where(undecided.any(1), 1.0), fade[1:]])  # a named one stays
    log_prior = log_prior + fade.log()
    for k, choice in enumerate(choices):
        yield choice, log_prior[k].where(halos, -torch.inf if k else 0.0), x[k].detach()


def _may_be_misnamed(problem: Problem) -> bool:
    (population, *others), table = problem.populations, problem.tables[0]
    plain = not (others or population.automatic or "mstar" in table)
    return plain and problem.departing[0]


def _rigid_fits(
    problem: Problem, choices: list[Choice], halos: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """ln p [choices, halos], starting points [choices, halos, parameters], and the tracers."""
    like, plain = problem.tables[0].get("r"), problem.for_screening()
    value = like.new_zeros(len(choices), problem.n_halos)
    x, count = (
        value.new_full((*value.shape, len(problem.parameters)), torch.nan),
        torch.zeros_like(value[0]),
    )
    for k, choice in enumerate(choices):
        for chunk in plain.choosing(choice).chunks(halos):
            best = Peak.of(chunk).best
            value[k, chunk.halos], x[k, chunk.halos, :2] = best.value, best.x[:, :2]
            count[chunk.halos] = chunk.posterior.n_tracers.to(count)
    return value.nan_to_num(0.0, 0.0, -1e30), x, count


def _subsets(problem: Problem) -> Iterator[Tensor]:
    """Masks [populations] of those that may leave their templates together."""
    pairs = zip(problem.departing, _projected(problem), strict=True)
    able = [k for k, pair in enumerate(pairs) if any(pair)]
    sizes = range(1, len(able) + 1) if len(able) <= _MOST_SUBSETS else (1, len(able))
    for subset in itertools.chain(*(itertools.combinations(able, size) for size in sizes)):
        mask = [k in subset for k in range(len(problem.tables))]
        yield torch.tensor(mask, device=problem.tables[0].device)
