"""The lines of a report on the DF that was used, and on its checks."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from torchhalo.observe.freedom import Freedom

if TYPE_CHECKING:
    from torchhalo.results.fit import Fit

_LEFT = {Freedom.RELAXED: "adapted to them", Freedom.FREE: "outweighed by a free DF"}


def template_rows(fit: "Fit", population: int, automatic: bool) -> Iterator[tuple[str, str]]:
    index = fit._index[:, population]
    for k in index.unique().tolist():
        template, halos = fit.templates[k], int((index == k).sum())
        info = template.info
        if template.kind == "free":
            yield "template", "free: any smooth f(E, L), so only a steady state is assumed"
            return
        if info.departures.steady_only:
            yield "template", "steady: any usual steady state, with no tracers missed"
            return
        chosen = ", chosen for " + ("these tracers" if fit.labels is None else f"{halos:,} halos")
        yield "template", f"{info.name} ({template.kind}, {info.n_hosts} hosts){chosen * automatic}"
        yield from [("credit", info.credit)] * bool(info.credit)
    if fit.described is None or fit._outcome is None:
        return
    failed, freedom = ~fit.described[..., population], fit._outcome[..., population]
    counts = {text: int((failed & (freedom == kind)).sum()) for kind, text in _LEFT.items()}
    if not failed.any():
        yield "tracers", "consistent with the template"
    elif fit.labels is None:
        how = ", ".join(fit.differences(0, population))
        yield "tracers", "unlike the template's" + f": {how}" * bool(how)
        outcome = _LEFT.get(Freedom(int(freedom)), "kept as it is")
        yield "", f"the template was {outcome}"
    else:
        outcomes = "".join(f"; it was {text} in {n:,}" for text, n in counts.items() if n)
        yield "tracers", f"unlike the template's in {int(failed.sum()):,} halos{outcomes}"
    if fit.p_incomplete is not None and (missed := fit.p_incomplete[..., population] > 0.5).any():
        where = "" if fit.labels is None else f" in {int(missed.sum()):,} halos"
        yield "", f"distant tracers seem to be missing{where}, and the fit allowed for that"
        yield "", "if you know the completeness, give it with --completeness or --survey"
        yield "", "(if none are, these tracers are unlike satellites: use --template steady)"


def steady_rows(fit: "Fit") -> Iterator[tuple[str, str]]:
    if fit.steady is not None and (count := int((~fit.steady).sum())):
        halos = "" if fit.labels is None else f" in {count:,} halos"
        yield "phases", f"uneven{halos}: the tracers are not in a steady state"
