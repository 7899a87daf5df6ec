"""What limits and cases cost: whole runs to one max_dofs, each in a process of its own.

A limit cuts off the top quarter of the range that the state has in its place without it. The cases
have one operator, and differ in their targets. Name "limits", "inside", "unkeepable" or "cases" to measure only those.
"""

import json
import sys
import time
from contextlib import suppress
from dataclasses import replace

from common import settings, timed

import firedrake_sparse as fs

# An example, where its limit holds, and max_dofs.
LIMITS = [("furnace", {"region": "middle"}, 3e5), ("hotplate", {"region": "aluminium"}, 3e5)]
CASES = [("hotplate", 3e5)]
COUNT = 10


def measure(name, keys, max_dofs):
    given = settings(name)
    problem = replace(given.problem, **keys)
    for levels in (1, None):  # The first run compiles the kernels.
        began = time.perf_counter()
        with suppress(fs.LimitsError):
            for level in fs.adapt(problem, given.domain, marking="predictive", max_dofs=max_dofs, max_levels=levels):
                last = level
    seconds = time.perf_counter() - began
    return {"seconds": seconds, "ndof": last.ndof, "steps": last.solution.newton_iterations, "in": last.solution.limits}


def measured(name, keys, max_dofs):
    process = timed(sys.executable, __file__, "one", json.dumps([name, keys, max_dofs]))
    found = json.loads(process.output) | {"megabytes": process.megabytes}
    print("  {seconds:.1f} s, {megabytes:,.0f} MB, {ndof:,} Ndof, {steps} Newton steps".format(**found), flush=True)
    return found


def limits():
    for name, place, max_dofs in LIMITS:
        plain = measured(name, {"limits": {"hot": place | {"upper": 1e9}}}, max_dofs)
        lowest, highest = (plain["in"][0][end] for end in ("lowest", "highest"))
        pressed = measured(name, {"limits": {"hot": place | {"upper": highest - (highest - lowest) / 4}}}, max_dofs)
        print(f"{name}, {place or 'everywhere'}: limit / none = {pressed['seconds'] / plain['seconds']:.2f}")


def inside():
    """The hottest places are the heaters themselves, so a limit on the whole part presses there."""
    plain, pressed = (measured("hotplate", {"limits": {"hot": {"upper": upper}}}, 2e4) for upper in (1e9, 70))
    print(f"hotplate, under 70 °C everywhere: limit / none = {pressed['seconds'] / plain['seconds']:.1f}")


def unkeepable():
    """The heaters can keep the far half of the top above 62 °C, which presses, but not above 1,000 °C."""
    bands = [{"warm": {"boundary": "top", "lower": f"{lower} * (x > 0.1)"}} for lower in (62, 1000)]
    kept, failed = (measured("hotplate", {"limits": band}, 1e5) for band in bands)
    print(f"hotplate: a limit that cannot be kept / one that can = {failed['seconds'] / kept['seconds']:.2f}")
    print("  met:", kept["in"][0]["met"], failed["in"][0]["met"])


def cases():
    for name, max_dofs in CASES:
        one = measured(name, {}, max_dofs)
        keys = {"target": f"{settings(name).problem.target} - k", "parameters": {"k": 0}}
        keys["cases"] = {f"c{k}": {"parameters": {"k": k}} for k in range(COUNT)}
        found = measured(name, keys, max_dofs)
        seconds, memory = (found[figure] / one[figure] for figure in ("seconds", "megabytes"))
        print(f"{name}: {COUNT} cases / one = {seconds:.2f} in time, and {memory:.2f} in memory")


if __name__ == "__main__":
    if sys.argv[1:2] == ["one"]:
        print(json.dumps(measure(*json.loads(sys.argv[2]))))
    else:
        parts = {part.__name__: part for part in (limits, inside, unkeepable, cases)}
        for name in sys.argv[1:] or parts:
            parts[name]()
