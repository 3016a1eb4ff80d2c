"""A halo's flags, in words."""

from collections.abc import Mapping
from typing import Any


def flags_of(record: Mapping[str, Any]) -> list[str]:
    """What is amiss with one halo, from its entry in `Fit.to_records`."""
    if record.get("fault"):
        return [str(record["fault"])]
    flags = {
        "not converged": not record["converged"],
        "not measured": record["converged"] and not record.get("measured", True),
        "at a bound": record["at_bound"],
        "not in a steady state": record.get("steady") is False,
        "DF adapted": record.get("relaxed") and not record.get("template_ok"),
        "unlike the template": record.get("template_ok") is False and not record.get("relaxed"),
        "outside the template's range": not record["in_range"],
    }
    return [text for text, holds in flags.items() if holds]
