"""Where a template's scaling with r_s and v_s fails: under baryons, or in another profile."""

from torch import Tensor

from torchhalo.numerics.segments import Padded, segment_sum
from torchhalo.observe.selected import Selected
from torchhalo.physics.halo import Halo
from torchhalo.physics.mass_model import MassModel
from torchhalo.physics.nfw import NFW

_BARYON_SHARE = 0.2  # of the mass inside a tracer's radius
_TRACER_SHARE = 0.1


def scaling_fails(sample: Selected, halo: Halo) -> Tensor:
    """[halos]: whether these fitted halos are too unlike bare NFW for a rigid template."""
    if halo.baryons is None or type(halo.profile) is not NFW or not len(sample.tracers):
        return (sample.count > 0) & (type(halo.profile) is not NFW)
    layout = Padded.of(sample.tracers.halo, len(sample.count))
    r, lines = layout.pad(sample.observed.radius), halo[layout.segment, None]
    share = layout.flatten(halo.baryons.enclosed_mass(r) / lines.enclosed_mass(r))
    deep = segment_sum((share > _BARYON_SHARE).to(share), sample.tracers.halo, len(sample.count))
    return deep > _TRACER_SHARE * sample.count


def scaling_notice(mass_model: MassModel) -> str:
    cause = (
        f"baryons are over {_BARYON_SHARE:.0%} of the mass inside many tracers, or some lie beyond "
        "the radii that the template was trained on"
        if type(mass_model.profile) is NFW
        else "the halo is not NFW, so its shape would follow the tracers' counts"
    )
    return f"{cause}. A template's scaling does not hold there: use --template free."
