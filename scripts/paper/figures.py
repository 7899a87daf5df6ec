"""The paper's six result figures, from the histories of the cases."""

from fractions import Fraction

import numpy as np
from matplotlib.figure import Figure

from firedrake_sparse.inputs.options import PARTS
from firedrake_sparse.inputs.schemes import SCHEMES


def draw_all(cases, out):
    for scheme in SCHEMES:
        _save(_over_parameters(cases, scheme), out / f"example1-{scheme}.png")
    _save(_effectivities(cases), out / "example1-effectivity.png")
    _save(_uniform_and_adaptive(cases), out / "example2-totals.png")
    _save(_contributions(cases), out / "example2-contributions.png")


def _save(figure, path):
    figure.savefig(path, dpi=90)


def _grid(rows, columns, title):
    figure = Figure((3.3 * columns, 2.5 * rows + 0.9), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False)


def _chosen(cases, **wanted):
    return [
        case
        for case in cases
        if all(getattr(case, name) == value for name, value in wanted.items())
    ]


def _curves(axes, label, curves, scheme=None):
    """Each curve is a name, a case and a column. A scheme gives log axes, with its slope."""
    drawn = []
    for colour, (name, case, column) in enumerate(curves):
        points = np.array(
            [(row["ndof"], row[column]) for row in case.history if row[column] and row["ndof"]]
        )
        if len(points):
            axes.plot(*points.T, "o-", color=f"C{colour}", markersize=2.5, linewidth=1, label=name)
            drawn.append(points)
    if not drawn:
        axes.text(0.5, 0.5, "none for this scheme", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
        return
    axes.set(xscale="log", xlabel="Ndof", ylabel=label)
    if scheme:
        (ndof, value), power = np.concatenate(drawn).T, Fraction(SCHEMES[scheme].order, 2)
        span = ndof.max() * np.array([0.01, 1])
        below_all = (value * ndof ** float(power))[ndof >= span[0]].min() / 2
        axes.plot(
            span,
            below_all / span ** float(power),
            "k--" if power < 1 else "k:",
            lw=1,
            label=f"slope −{power}",
        )
        axes.set_yscale("log")
    else:
        axes.set_ylim(0, 1.15 * max(points[:, 1].max() for points in drawn))


def _legend(figure):
    entries = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=min(len(entries), 6))
    return figure


def _over_parameters(cases, scheme):
    figure, grid = _grid(
        5, 4, f"Example 1, {scheme}: over α at β = 0.7 (left), and over β at α = 0.001 (right)"
    )
    for columns, parameter in ((grid[:, :2], "alpha"), (grid[:, 2:], "beta")):
        swept = _chosen(cases, sweep=f"example1-{parameter}", scheme=scheme)
        for row, part in zip(columns, ("", *PARTS), strict=True):
            for axes, kind in zip(row, ("error", "estimator"), strict=True):
                column = f"{kind}_{part}".rstrip("_")
                curves = [
                    (f"α or β = {getattr(case, parameter):g}", case, column) for case in swept
                ]
                _curves(axes, f"{kind}, {part or 'total'}", curves, scheme)
    return _legend(figure)


def _effectivities(cases):
    figure, (row,) = _grid(1, 3, "Example 1, α = 0.001, β = 1")
    for axes, scheme in zip(row, SCHEMES, strict=True):
        (case,) = _chosen(cases, sweep="example1-beta", scheme=scheme, beta=1)
        _curves(axes, "estimator / error", [("", case, "effectivity")])
        axes.set_title(scheme)
    return figure


def _uniform_and_adaptive(cases):
    figure, grid = _grid(3, 3, "Example 2")
    for column, scheme in zip(grid.T, SCHEMES, strict=True):
        for axes, marking in zip(column, ("uniform", "maximum"), strict=False):
            (case,) = _chosen(cases, example="example2", scheme=scheme, marking=marking)
            _curves(axes, "total", [(kind, case, kind) for kind in ("error", "estimator")], scheme)
            axes.set_title(f"{scheme}, {'uniform' if marking == 'uniform' else 'adaptive'}")
        _curves(column[2], "estimator / error", [("_effectivity", case, "effectivity")])
        column[2].set_title(f"{scheme}, adaptive")
    return _legend(figure)


def _contributions(cases):
    figure, grid = _grid(4, 3, "Example 2: each contribution")
    panels = [
        (marking, kind) for marking in ("uniform", "maximum") for kind in ("error", "estimator")
    ]
    for column, scheme in zip(grid.T, SCHEMES, strict=True):
        for axes, (marking, kind) in zip(column, panels, strict=True):
            (case,) = _chosen(cases, example="example2", scheme=scheme, marking=marking)
            _curves(axes, kind, [(part, case, f"{kind}_{part}") for part in PARTS], scheme)
            axes.set_title(f"{scheme}, {'uniform' if marking == 'uniform' else 'adaptive'}")
    return _legend(figure)
