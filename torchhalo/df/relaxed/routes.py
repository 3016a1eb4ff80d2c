"""Which likelihood a population gets: a template's own tables, nodes, or a table for each trial."""

from torchhalo.df.relaxed.likelihood import RelaxedLikelihood
from torchhalo.df.relaxed.sightlines.likelihood import SightlineLikelihood
from torchhalo.df.relaxed.sightlines.rows import is_photometry
from torchhalo.effects.moving_centre import MovingCentre
from torchhalo.observe.effect import Effect
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.likelihood import Likelihood
from torchhalo.observe.nodes.face_value import Kind
from torchhalo.observe.population import Options, Population
from torchhalo.observe.selected import Selected

_MOST_QUADRATURES = 2000  # rows with v_r alone, beyond which a table is the cheaper


def is_tabulated(population: Population, options: Options) -> bool:
    """Whether the template's own tables give the likelihood, which is far quicker."""
    rigid = population.freedom != Freedom.FREE and options.mass_model.is_bare_nfw
    return rigid and not population.selection.has_unknown_completeness


def likelihood_of(selected: Selected) -> Likelihood:
    if needs_table(selected):
        return SightlineLikelihood.of(selected)
    # Projected terms allow for an unknown completeness by themselves.
    if selected.tracers.frame == "projected" or is_tabulated(selected.population, selected.options):
        return selected.likelihood()
    return RelaxedLikelihood.of(selected)


def needs_table(selected: Selected) -> bool:
    """Whether a population calls for a `SightlineLikelihood`."""
    population, options, kind = selected.population, selected.options, selected.observed.kind
    if selected.tracers.frame == "projected":
        plain = population.freedom != Freedom.FREE and options.mass_model.is_bare_nfw
        return not plain or bool(is_photometry(selected).any())
    if population.freedom != Freedom.FREE or population.selection.phase_space:
        return False
    if any(e.host_columns or _bends_orbits(e) for e in options.effects):
        return False
    return bool((kind == Kind.V_LOS).any() or (kind == Kind.V_R).sum() > _MOST_QUADRATURES)


def _bends_orbits(effect: Effect) -> bool:
    """A table can follow a change of frame, but nothing that depends on the missing velocities."""
    return effect.needs_vectors and not isinstance(effect, MovingCentre)
