"""The scale that a problem's unit of length gives to a CAD file."""

from dataclasses import replace

from .domain import Domain, format_of_source
from .units import Units

# These formats state their unit. Whichever it is, OpenCASCADE reads them in millimetres.
_WITH_UNITS = (".step", ".iges")
_READ_IN = "mm"


def states_its_unit(source: object) -> bool:
    """Return whether a `Domain` or a path names a file that says what its lengths are in."""
    return format_of_source(source) in _WITH_UNITS


def implied_scale(source: object, units: Units) -> float | None:
    """Return the scale that converts a domain to `units.length`.

    It is None if the domain has a scale of its own, or if either unit is not known.
    """
    has_scale = isinstance(source, Domain) and source.scale is not None
    if has_scale or not states_its_unit(source):
        return None
    return units.length_factor(_READ_IN)


def conversion_in_words(domain: Domain, units: Units, has_own_scale: bool) -> str | None:
    """Say how a file's lengths came to be in `units.length`. None without a file or that unit."""
    if domain.file is None or units.length is None:
        return None
    taken = f"are taken to be in {units.length}"
    if has_own_scale:
        lengths = "millimetres" if states_its_unit(domain) else "lengths"
        return f"The file's {lengths} are multiplied by scale = {domain.scale:g}, and then {taken}."
    if states_its_unit(domain):
        return f"The file's lengths are converted to {units.length}, from the unit that it states."
    return f"The file's lengths {taken}. Only STEP and IGES files are converted."


def in_units(domain: Domain, units: Units) -> Domain:
    """Return the domain with the scale that converts it to `units.length`, if there is one."""
    scale = implied_scale(domain, units)
    return domain if scale is None else replace(domain, scale=scale)
