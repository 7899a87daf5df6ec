"""From the shapes that were chosen to the names and keys that state them in a problem."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count, product
from string import ascii_uppercase
from typing import Any

import numpy as np

from ..inputs.problem import Problem
from ..inputs.values import DEFAULT, Tag, as_tags
from ..storage.design import Attempt, Design
from .proposals import Proposal
from .site import Site


def design_of(
    site: Site,
    problem: Problem,
    prefix: str,
    proposal: Proposal,
    totals: np.ndarray,
    attempts: list[Attempt],
    searched: tuple[float | None, float | None],
) -> Design:
    """It leaves out the shapes that are off. If all are, one stays that is held at 0."""
    taken = {name for tags in site.names.tags.values() for _, name in tags} | set(problem.loads)
    names = (name for name in _lettered(prefix) if name not in taken)
    regions: dict[str, Any] = {}
    boundaries, insulated = _insulated_sides(site, problem, taken)
    actuators = {}
    drawn = []
    for index, name in zip(np.flatnonzero(totals).tolist() or [0], names, strict=False):
        table = proposal.primitives[index].as_table()
        keys: dict[str, Any] = {"boundary" if site.on_faces else "region": name}
        if problem.control_boundary is None:
            regions[name] = table
        else:
            boundaries[name] = {"on": as_tags(problem.control_boundary), "inside": table}
        for key in ("lower", "upper"):
            limit = getattr(proposal.terms, key)[index] if totals[index] else 0
            if math.isfinite(limit):
                keys[key] = float(limit)
        actuators[name] = keys
        drawn.append(replace(proposal.drawn[index], name=name))
    drawing = site.drawing(drawn)
    _, bound = searched
    return Design(regions, boundaries, insulated, actuators, drawing, attempts, bound, searched)


def _lettered(prefix: str) -> Iterator[str]:
    """Names with letters, since the actuators' numbers follow their strengths."""
    for length in count(1):
        for letters in product(ascii_uppercase, repeat=length):
            yield f"{prefix}_{''.join(letters)}"


def _insulated_sides(
    site: Site, problem: Problem, taken: set[str]
) -> tuple[dict[str, Any], list[str]]:
    """The sides of `control_boundary` that have no condition, after any names that they need."""
    boundaries = {}
    insulated = []
    listed: list[Tag] = [tag for tag in problem.boundary if tag != DEFAULT]
    names = (name for name in _lettered("insulated") if name not in taken)
    for tag in [] if problem.control_boundary is None else as_tags(problem.control_boundary):
        own = set(site.parts("boundary", tag, "control_boundary"))
        with_condition = set(site.parts("boundary", listed, "boundary"))
        if own <= with_condition:
            continue
        name = str(tag)
        if own & with_condition:
            name = next(names)
            boundaries[name] = {"on": tag, "outside": list(listed)}
        insulated.append(name)
        listed.append(tag)
    return boundaries, insulated
