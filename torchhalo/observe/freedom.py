"""How far a population's DF may depart from its template."""

from enum import IntEnum


class Freedom(IntEnum):
    """Which DF describes the tracers: the values of `Fit.freedom`, which result files store.

    Attributes:
        RIGID: the template, with at most the departures that are usual among hosts.
        RELAXED: the template, adapted to tracers that are unlike its own.
        FREE: any smooth f(E, L), so that only a steady state is assumed.

    Example:
        >>> Freedom(1).name
        'RELAXED'
    """

    RIGID = 0
    RELAXED = 1
    FREE = 2
