"""The names under which tables give each role, in order of preference."""

import re

_UNIT = (
    r"[cp]?[kmg]?pc|km\s*/\s*s(ec)?|km[\s._]*s(\^?-1)?|km_per_s|m/s|deg(rees?)?|rad|arcmin|arcsec|"
    r"[mu]as\s*/\s*y(ea)?r|mas[\s._]*yr(\^?-1)?|mag|m_?sun|solmass|[hd]:m:s"
)
_IS_UNIT = re.compile(rf"[(\[]?(\S+\s)?({_UNIT})(\s*/\s*h)?[)\]]?", re.I)
_BRACKETED = re.compile(r"(.*?\S)\s*[(\[]([^()\[\]]*)[)\]]")
_SUFFIXED = re.compile(rf"(.+?)[_\s/,]+(?:in\s)?((?:{_UNIT})(?:[/_]h)?)", re.I)
_NO_UNIT = re.compile(r"\d*|J?2000(\.0)?|ICRS|-+", re.I)  # Rockstar numbers its columns


def _aliases(**roles: str) -> dict[str, tuple[str, ...]]:
    return {role: tuple(names.split()) for role, names in roles.items()}


_VECTORS = _aliases(
    **{a: f"{a} pos{a} position{a} coordinates{a} subhalopos{a} {a}gc" for a in "xyz"},
    **{f"v{a}": f"v{a} vel{a} velocity{a} velocities{a} subhalovel{a} v{a}gc" for a in "xyz"},
)
TRACERS = _VECTORS | _aliases(
    name="name galaxyname galaxy gal satellite object objname objid sourceid id key cluster",
    r="r rgc rgal r3d radius",
    v_r="vr vrad vradial",
    v_t="vt vtan vtangential",
    v_theta="vtheta",
    v_phi="vphi",
    v_tot="vtot vtotal v3d speed",
    ra="ra radeg raj2000 raicrs ra2000 rightascension alpha",
    dec="dec de dedeg decdeg dej2000 decj2000 deicrs decicrs dec2000 decl declination delta",
    distance="distance dist dhel dhelio disthelio heliocentricdistance dsun rsun rhel rhelio d",
    distance_modulus="distancemodulus distmod dmod dm mm mm0 modulus",
    v_los=(
        "vlos vlossystemic radialvelocity rv hrv vhel vhelio vh vsun vsys rvel "
        "heliocentricvelocity lineofsightvelocity cz velocity vel v"
    ),
    redshift="redshift zspec specz zhel zhelio zobs z",
    pmra="pmra pmracosdec pmracosd pmrastar mualphacosdelta mualpha mura",
    pmdec="pmdec pmde mudelta mudec",
    pm_corr="pmcorr pmrapmdeccorr pmrapmdecor",
    M_V="mv absmagv absmag vmag",
    r_proj="rproj rhost rp rperp rprojected projectedradius projecteddistance dproj",
    rmin="rmin",
    rmax="rmax",
)
# Beside a projected radius the velocity is that in the host's rest frame, never a heliocentric one.
REST_FRAME_VELOCITY = ("vlos", "dvhost", "dv", "deltav", "vrest", "vpec", "vz")
HOST_LABEL = ("host", "hostid", "hostname", "halo", "haloid")

SATELLITES = _VECTORS | _aliases(host="host hostid hostname hosthalo subhalogrnr groupnumber halo")
HOSTS = _VECTORS | _aliases(
    host="host hostid hostname halo haloid id groupnumber name",
    volume="volume",
    m200="m200 m200c m200crit mcrit200 groupmcrit200",
    lg_m200="lgm200 logm200 log10m200",
    c200="c200 c200c c concentration",
    r_s="rs rscale",
    v_s="vs",
    vmax="vmax subhalovmax",
    r_vmax="rvmax rmax vmaxrad subhalovmaxrad",
    r_inner="rinner",
    r_complete="rcomplete",
)
PROFILES = {"host": HOSTS["host"]} | _aliases(r="r radius", mass="mass enclosedmass menc m")

_KNOWN = frozenset(REST_FRAME_VELOCITY).union(
    *(names for roles in (TRACERS, SATELLITES, HOSTS, PROFILES) for names in roles.values())
)

# How an error column is named after its value; * stands for the value's name.
ERRORS = _aliases(
    _err="*err *error *e e* err* error* *unc *uncertainty",
    _err_lo="*errlo *errlow *errlower *errminus *errm *errneg *err- *em *neg *minus *- e*-",
    _err_hi="*errhi *errhigh *errupper *errplus *errp *errpos *err+ *ep *pos *plus *+ e*+",
)


def split_unit(header: str) -> tuple[str, str]:
    """The name and the unit in a header such as `R(kpc)`, `v [km/s]` or `dist_pc`."""
    found = _BRACKETED.fullmatch(header) or _SUFFIXED.fullmatch(header)
    if found is None:
        return header, ""
    return found[1], "" if _NO_UNIT.fullmatch(found[2]) else found[2].strip()


def key_of(header: str) -> str:
    """A name without its unit, case and punctuation, except for a final sign."""
    return re.sub(r"[\W_](?!$)|[^\w+-]$|_$", "", split_unit(header)[0]).lower()


def is_known(header: str) -> bool:
    return key_of(header) in _KNOWN


def is_unit(cell: str) -> bool:
    return _IS_UNIT.fullmatch(cell) is not None
