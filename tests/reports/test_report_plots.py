"""What the plots draw, against fields whose pictures are known in closed form."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from support import python, slope

from firedrake_sparse import InputError, plots
from firedrake_sparse.geometry.arrays import FirstMesh
from firedrake_sparse.geometry.canonical import Tagged, assemble_mesh
from firedrake_sparse.reports import painters
from firedrake_sparse.reports.actuators import draw_actuators
from firedrake_sparse.reports.camera import Camera
from firedrake_sparse.reports.field_figures import field_pictures
from firedrake_sparse.reports.pages import write_report
from firedrake_sparse.reports.records import read_sweep
from firedrake_sparse.reports.scene import Scene, Set, View
from firedrake_sparse.reports.surface_state import draw_surface_state
from firedrake_sparse.reports.sweep_figures import sweep_pictures
from firedrake_sparse.storage.history import COLUMNS
from firedrake_sparse.storage.snapshot import Snapshot, StoredField, read_snapshot, write_snapshot
from firedrake_sparse.storage.writing import write_csv, write_json, write_text

WHITE = (255, 255, 255)


def box(dim, n, keep=lambda centres: slice(None)):
    """The unit square or cube in n^dim dim! simplices."""
    grid = np.indices((n + 1,) * dim).reshape(dim, -1).T
    first, strides = np.flatnonzero((grid < n).all(axis=1)), (n + 1) ** np.arange(dim)
    cells = np.concatenate([first[:, None] + np.cumsum([0, *walk]) for walk in itertools.permutations(strides)])
    cells = cells[keep(grid[cells].mean(axis=1) / n)]
    no_facets = Tagged(np.empty((0, dim), int), np.empty(0, int), {})
    return assemble_mesh(grid / n, Tagged(cells, np.zeros(len(cells), int), {}), no_facets)


def ramp(x):
    """The control for p = 2 − 4x, α = 1/4, β = 1/2 and −2 ≤ u ≤ 4."""
    return np.interp(x, [1 / 4, 3 / 8, 5 / 8, 7 / 8], [-2, 0, 0, 4])


def store(directory, mesh, scheme="variational", problem=None, units=None, **fields):
    x = mesh.points[:, 0]
    fields = {
        "adjoint": StoredField("vertices", 2 - 4 * x),
        "control": StoredField("vertices", ramp(x)),
        "state": StoredField("vertices", mesh.points @ [1, 10, 100][: mesh.dim]),
        "target": StoredField("cells", np.zeros(len(mesh.cells))),
        "indicator": StoredField("cells", np.zeros(len(mesh.cells))),
    } | fields
    tables = {"problem": problem or {"alpha": 0.25, "beta": 0.5, "lower": -2, "upper": 4}, "adapt": {"scheme": scheme}}
    tables["units"] = units or {}
    write_snapshot(directory, Snapshot(tables, [], {}, mesh, fields, FirstMesh(mesh), []))
    write_json(directory / "summary.json", {"status": "finished"})
    return directory


def store_history(directory, rows, scheme="p0", shape="unit-square"):
    directory.mkdir(exist_ok=True)
    write_json(directory / "summary.json", {"status": "finished", "seconds": {"solve": 3.0, "refine": 1.0}})
    write_text(directory / "problem.toml", f'domain.shape = "{shape}"\nadapt.scheme = "{scheme}"')
    write_csv(directory / "history.csv", COLUMNS, rows)
    return directory


def store_sweep(directory, cases):
    """Each case has misfit 1 + n, ‖u‖₁ = 2n and support 1 / (1 + n), for its number n."""
    for n in range(len(cases)):
        last = {"cost_misfit": (1 + n) ** 2 / 2, "control_l1": 2 * n, "support": 1 / (1 + n)}
        store_history(directory / str(n), [{"ndof": N, "estimator": (1 + n) / N, **last} for N in (10, 100)])
    entries = [{"directory": str(n), "values": values, "status": "finished"} for n, values in enumerate(cases)]
    write_json(directory / "sweep.json", {"keys": list(cases[0]), "cases": entries})
    return directory


def pixels(axes):
    """The two coordinates of the pixels' centres, and the values there."""
    values, (left, right, bottom, top) = axes.images[0].get_array(), axes.images[0].get_extent()
    rows, columns = np.indices(values.shape) + 0.5
    return left + columns * (right - left) / values.shape[1], bottom + rows * (top - bottom) / values.shape[0], values


def colour_at(axes, *point):
    (canvas := FigureCanvasAgg(axes.figure)).draw()
    column, row = axes.transData.transform(point).astype(int)
    return tuple(np.asarray(canvas.buffer_rgba())[-row - 1, column, :3].tolist())


@pytest.mark.parametrize("dim", [2, 3])
def test_variational_control_has_its_kinks_inside_the_cells(tmp_path, dim):
    x, _, u = pixels(plots.plot_control(store(tmp_path, box(dim, 1))))
    np.testing.assert_allclose(u.filled(np.nan), ramp(x), atol=1e-12)


def test_linear_control_is_drawn_linear(tmp_path):
    x, _, u = pixels(plots.plot_control(store(tmp_path, box(2, 1), "p1")))
    np.testing.assert_allclose(u.filled(np.nan), 6 * x - 2, atol=1e-12)


@pytest.mark.parametrize("column", [100, 123, 600])
def test_rounding_gives_no_sign_to_a_zero_on_a_facet(tmp_path, column):
    # The slice has this column of pixel centres on the facets x = z.
    mesh, z = box(3, 3), (column + 0.5) / 800
    control = StoredField("vertices", np.maximum(mesh.points @ [1, 0, -1], 0))
    x, _, u = pixels(plots.plot_control(store(tmp_path, mesh, "p1", control=control), plane=("z", z)))
    assert (np.sign(u) == (x - z > 1e-9)).all()


def test_sets_have_the_areas_of_the_formula(tmp_path):
    sets = pixels(plots.plot_sets(store(tmp_path, box(2, 3))))[2]
    areas = {Set.LOWER: 1 / 4, Set.NEGATIVE: 1 / 8, Set.ZERO: 1 / 4, Set.POSITIVE: 1 / 4, Set.UPPER: 1 / 8}
    assert {member: (sets == member).mean() for member in areas} == pytest.approx(areas, abs=2e-3)


def test_control_obeys_a_varying_bound_and_its_region(tmp_path):
    mesh = box(2, 2)
    heights = mesh.points[mesh.cells, 1]
    fields = {
        "upper": StoredField("corners", 1 + heights),
        "control_region": StoredField("cells", heights.mean(axis=1) < 0.5),
    }
    store(tmp_path, mesh, problem={"alpha": 1, "beta": 0, "upper": "1 + y"}, **fields)
    x, y, u = pixels(plots.plot_control(tmp_path))
    np.testing.assert_allclose(u.filled(np.nan), np.minimum(4 * x - 2, 1 + y) * (y < 0.5), atol=1e-12)
    sets = pixels(plots.plot_sets(tmp_path))[2]
    assert ((sets == Set.UNCONTROLLED) == (y > 0.5)).all()
    assert (sets == Set.UPPER).mean() == pytest.approx(3 / 32, abs=1e-3)


def test_zero_is_white_and_the_smallest_control_is_not(tmp_path):
    mesh = box(2, 4)
    u = np.array([-1e-9, 0, 1e-9, 1])[(4 * mesh.points[mesh.cells, 0].mean(axis=1)).astype(int)]
    axes = plots.plot_control(store(tmp_path, mesh, "p0", control=StoredField("cells", u)))
    negative, zero, positive = (colour_at(axes, x, 0.5) for x in (1 / 8, 3 / 8, 5 / 8))
    assert zero == WHITE
    assert negative[2] > negative[0] + 30 and positive[0] > positive[2] + 30


def test_a_temperature_that_hardly_varies_fills_its_colour_scale(tmp_path):
    mesh = box(2, 4)
    axes = plots.plot_state(store(tmp_path, mesh, state=StoredField("vertices", 292.9 + 0.2 * mesh.points[:, 0])))
    assert axes.images[0].get_clim() == pytest.approx((292.9, 293.1), rel=1e-12)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_control_of_one_sign_has_the_whole_colour_scale(tmp_path, sign):
    mesh = box(2, 2)
    control = StoredField("vertices", sign * 3 * mesh.points[:, 0])
    axes = plots.plot_control(store(tmp_path, mesh, "p1", control=control))
    assert axes.images[0].get_clim() == tuple(sorted([0, 3 * sign]))


def facets_at(mesh, axis, height):
    """Which facets of each cell lie in a plane."""
    is_there = mesh.points[mesh.cells, axis] == height
    return StoredField("facets", (is_there.sum(axis=1, keepdims=True) - is_there == mesh.dim).astype(float))


@pytest.mark.parametrize("paint", [painters.misfit, painters.boundary_misfit])
def test_a_misfits_colours_span_the_misfit_and_not_the_targets_slope(tmp_path, paint):
    mesh = box(2, 2)
    x = mesh.points[mesh.cells, 0]
    fields = {
        "state": StoredField("vertices", 100.5 * mesh.points[:, 0] + 2),
        "target": StoredField("cells", 100 * x.mean(axis=1)),
        "boundary_target": StoredField("facets", 100 * (x.sum(axis=1, keepdims=True) - x) / 2),
        "observation_boundary": facets_at(mesh, 1, 0),
    }
    scene = Scene.stored(read_snapshot(store(tmp_path, mesh, **fields)))
    scale = paint(View(scene, scene.plane(), 50), Figure().add_subplot())
    # The misfit is 2 + x / 2, at the centres of the cells or of the facets.
    first = 1 / 6 if paint is painters.misfit else 1 / 4
    assert scale.image.get_clim() == pytest.approx((2 + first / 2, 2 + (1 - first) / 2))


def test_the_surface_shows_the_state_on_the_faces_nearest_to_the_eye(tmp_path):
    scene = Scene.stored(read_snapshot(store(tmp_path, box(3, 2))))
    axes = Figure().add_subplot()
    draw_surface_state(scene, axes, 60)
    across, up, state = pixels(axes)
    camera = Camera(scene)
    # Follow each pixel's ray towards the eye, until it leaves the cube.
    on_ray = np.stack([across, up], axis=-1) @ camera.screen.T
    steps = ((camera.eye > 0) - on_ray) / camera.eye
    seen = on_ray + steps.min(axis=-1, keepdims=True) * camera.eye
    assert state.count() > 0.6 * state.size
    assert np.abs(state - seen @ [1, 10, 100]).max() < 1e-6


@pytest.mark.parametrize(
    "units, titles",
    [
        ({}, ["z = 0.5", "x", "state", "control u"]),
        ({"length": "m", "state": "C", "power": "W"}, ["z = 0.5 m", "x (m)", "temperature (°C)", "control u (W/m³)"]),
        ({"state": r"$\no$"}, ["z = 0.5", "x", r"state ($\no$)", "control u"]),
    ],
)
def test_axes_and_colour_bars_carry_their_units_as_plain_text(tmp_path, units, titles):
    state = plots.plot_state(store(tmp_path, box(3, 1), units=units), plane=("z", 0.5))
    state.figure.draw_without_rendering()
    bars = [axes.figure.axes[1].get_ylabel() for axes in (state, plots.plot_control(tmp_path))]
    assert [state.get_title(), state.get_xlabel(), *bars] == titles


def test_sensors_are_numbered_apart_from_actuators(tmp_path):
    findings = {
        "actuators": [{"total": 1}],
        "anchors": [[0.9, 0.5]],
        "sensors": [[0.1, 0.2, 0, 1, 0], [0.3, 0.4, 0, 1, 0]],
    }
    axes = Figure().add_subplot()
    draw_actuators(replace(Scene.stored(read_snapshot(store(tmp_path, box(2, 1)))), findings=findings), axes)
    assert {text.get_text(): text.xy for text in axes.texts} == {"S1": (0.1, 0.2), "S2": (0.3, 0.4), "1": (0.9, 0.5)}


@pytest.mark.parametrize(
    "axis, tag, title", [(2, "underside", "underside\nseen along z"), (0, 4, "face 4\nseen along x")]
)
def test_a_sweep_names_the_face_that_its_controls_lie_on(tmp_path, axis, tag, title):
    mesh = box(3, 1)
    store_sweep(tmp_path, [{"problem.beta": 0.5}])
    problem = {"alpha": 1, "beta": 0.5, "control_boundary": tag}
    store(tmp_path / "0", mesh, problem=problem, control_boundary=facets_at(mesh, axis, 0))
    (controls,) = (picture for picture in sweep_pictures(read_sweep(tmp_path), []) if picture.stem == "controls")
    assert controls.figure.axes[0].get_title() == f"beta=0.5\n{title}"


def test_only_the_domain_is_drawn(tmp_path):
    x, y, state = pixels(plots.plot_state(store(tmp_path, box(2, 4, lambda centres: centres.min(axis=1) < 0.5))))
    assert (state.mask == ((x > 0.5) & (y > 0.5))).all()
    assert np.abs(state - (x + 10 * y)).max() < 1e-12


@pytest.mark.parametrize("offset", [0, 0.3, 0.5, 1])
@pytest.mark.parametrize("name, weights", [("x", (10, 100, 1)), ("y", (1, 100, 10)), ("z", (1, 10, 100))])
def test_slices_are_whole_even_along_facets(tmp_path, name, weights, offset):
    axes = plots.plot_state(store(tmp_path, box(3, 2)), plane=(name, offset))
    a, b, state = pixels(axes)
    np.testing.assert_allclose(state.filled(np.nan), weights[0] * a + weights[1] * b + weights[2] * offset, atol=1e-9)
    assert axes.get_xlabel() + axes.get_ylabel() == "xyz".replace(name, "")


def test_default_slice_finds_a_control_that_the_middle_misses(tmp_path):
    mesh = box(3, 4)
    adjoint = StoredField("vertices", mesh.points[:, 2] ** 4)
    assert pixels(plots.plot_control(store(tmp_path, mesh, adjoint=adjoint)))[2].max() < 0


@pytest.mark.parametrize("dim, plane", [(2, None), (3, ("z", 0.5))])
def test_mesh_edges_have_the_right_length(tmp_path, dim, plane):
    ends = plots.plot_mesh(store(tmp_path, box(dim, 1)), plane=plane).lines[-1].get_xydata()
    # The square has a diagonal. The cube's middle has that too, and the two lines that halve it.
    assert np.nansum(np.hypot(*np.diff(ends, axis=0).T)) == pytest.approx(4 + math.sqrt(2) + 2 * (dim == 3))


def test_fine_mesh_is_drawn_as_cell_sizes(tmp_path):
    np.testing.assert_allclose(pixels(plots.plot_mesh(store(tmp_path, box(2, 160))))[2].filled(np.nan), 1 / 160)


def test_support_is_red_and_blue_on_the_right_sides(tmp_path):
    from mpl_toolkits.mplot3d.proj3d import proj_transform

    axes = plots.plot_support(store(tmp_path, box(3, 1)))
    axes.view_init(elev=0, azim=-90)
    left, middle, right = (colour_at(axes, *proj_transform(x, 0, 0.4, axes.get_proj())[:2]) for x in (0.2, 0.49, 0.8))
    assert left[2] > left[0] + 50 and right[0] > right[2] + 50 and np.ptp(middle) < 10


@pytest.mark.parametrize(
    "scheme, shape, rate", [("p0", "disc", -1 / 2), ("p1", "disc", -1), ("p0", "ball", -1 / 3), ("p1", "ball", -2 / 3)]
)
def test_convergence_has_the_optimal_reference_slope(tmp_path, scheme, shape, rate):
    rows = [{"ndof": n, "estimator": (n + 1) ** -0.25, "estimator_control": 0.0} for n in (0, 15, 80, 255)]
    axes = plots.plot_convergence(store_history(tmp_path, rows, scheme, shape))
    total, reference = axes.lines
    np.testing.assert_allclose(total.get_xydata(), [(15, 1 / 2), (80, 1 / 3), (255, 1 / 4)])
    assert slope(*reference.get_data()) == pytest.approx(rate)
    axes.figure.draw_without_rendering()
    assert not axes.get_legend().get_window_extent().overlaps(axes.get_window_extent())


@pytest.mark.parametrize("dim", [2, 3])
def test_reference_slope_of_a_mesh_file_follows_the_checkpoints_dimension(tmp_path, dim):
    store_history(store(tmp_path, box(dim, 1)), [{"ndof": n, "estimator": 1 / n} for n in (10, 100)])
    write_text(tmp_path / "problem.toml", 'domain.file = "part.msh"\nadapt.scheme = "p0"')
    _, reference = plots.plot_convergence(tmp_path).lines
    assert slope(*reference.get_data()) == pytest.approx(-1 / dim)


def test_times_are_bars_by_phase(tmp_path):
    axes = plots.plot_times(store_history(tmp_path, []))
    bars = zip(axes.get_yticklabels(), axes.patches, strict=True)
    assert {name.get_text(): bar.get_width() for name, bar in bars} == {"solve": 3, "refine": 1}


def test_tradeoff_has_a_sorted_curve_for_each_other_value(tmp_path):
    store_sweep(tmp_path, [{"adapt.theta": theta, "problem.beta": beta} for theta in (0.2, 0.5) for beta in (3, 0)])
    curves = {line.get_label(): line.get_xydata().tolist() for line in plots.plot_tradeoff(tmp_path, "misfit").lines}
    assert curves == {"theta=0.2": [[0, 2], [3, 1]], "theta=0.5": [[0, 4], [3, 3]]}
    other = plots.plot_tradeoff(tmp_path, "control_l1", against="adapt.theta")
    assert other.lines[0].get_xydata().tolist() == [[0.2, 0], [0.5, 4]]


@pytest.mark.parametrize("count", [2, 200])
def test_text_is_not_parsed_as_mathematics(tmp_path, count):
    # Mathtext would raise on each of these.
    store_sweep(tmp_path, [{r"problem.$\no$": rf"$\no{n}$", "adapt.x": r"$\no$"} for n in range(count)])
    for n in range(count):
        store(tmp_path / str(n), box(2, 1))
    assert write_report(tmp_path).read_text().count("<img") == 3
    assert plots.plot_tradeoff(tmp_path).get_xticklabels()[0].get_text() == r"$\no0$"
    assert len(plots.plot_convergence(tmp_path).lines) == count + 1


def test_plots_use_the_axes_that_they_are_given(tmp_path):
    left, right = Figure().subplots(1, 2)
    assert plots.plot_adjoint(store(tmp_path, box(2, 1)), axes=right) is right
    assert right.images and not left.images


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda run: plots.plot_state(run, plane=("z", 2)), "misses the domain"),
        (lambda run: plots.plot_state(run, plane="w"), "plane: must be"),
        (lambda run: plots.plot_support(run, axes=Figure().add_subplot()), "projection"),
        (lambda run: plots.plot_convergence(run, "eror"), "Did you mean 'error'"),
        (lambda run: plots.plot_effectivity(run), "no true errors"),
        (lambda run: plots.plot_tradeoff(run), "not a sweep"),
        (lambda run: plots.plot_control(run / "checkpoint"), "neither a run"),
        (lambda run: plots.plot_control(3), "source: must be"),
    ],
)
def test_bad_requests_say_why(tmp_path, call, cause):
    store_history(store(tmp_path, box(3, 1)), [{"ndof": 1, "estimator": 1.0}])
    with pytest.raises(InputError, match=cause):
        call(tmp_path)


IN_MEMORY = """
import numpy as np
from firedrake import UnitSquareMesh
from firedrake_sparse import InputError, Problem, adapt, plots

# With natural conditions, y = u and p = y - 3 are constant. Then u = min(5/4, upper).
sides = {"default": {"neumann": 0}}
problem = Problem(alpha=1, beta=0.5, upper=1, target=3, reaction=1, boundary=sides, units={"length": "m"})
mesh = UnitSquareMesh(2, 2)
levels = list(adapt(problem, mesh, scheme="variational", marking="uniform", max_levels=1))
drawn = [plots.plot_control(levels[0].solution), plots.plot_adjoint(levels[0]), plots.plot_convergence(levels)]
if mesh.comm.rank:
    assert drawn == [None] * 3
else:
    for axes, value in zip(drawn, (1, -2)):
        np.testing.assert_allclose(axes.images[0].get_array().filled(np.nan), value)
        assert axes.get_xlabel() == "x (m)"
try:
    plots.plot_indicator(levels[0].solution)
except InputError as error:
    print("refused:", error)
"""


@pytest.mark.long
def test_results_in_memory_are_drawn_by_rank_zero():
    assert python("-c", IN_MEMORY, ranks=2, timeout=200).stdout.count("has no indicator") == 2


def assert_labels_are_whole_and_apart(picture):
    FigureCanvasAgg(picture.figure).draw()
    frame = picture.figure.bbox.padded(1)
    for axis in (axis for axes in picture.figure.axes if axes.name != "3d" for axis in (axes.xaxis, axes.yaxis)):
        low, high = sorted(axis.get_view_interval())
        ticks = [tick for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high]
        texts = [axis.label, *(label for tick in ticks for label in (tick.label1, tick.label2))]
        boxes = [text.get_window_extent() for text in texts if text.get_visible() and text.get_text()]
        assert all(frame.contains(*each.p0) and frame.contains(*each.p1) for each in boxes), (picture.stem, "cut")
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2)), (picture.stem, "overlap")
    titles = [axes.title.get_window_extent() for axes in picture.figure.axes if axes.get_title()]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(titles, 2)), (picture.stem, "titles")


SIDES = [(1, 1), (2, 1), (10, 1), (1, 3), (1, 4), (1, 10), (1, 1, 1), (5, 3, 1), (1, 1, 5), (5, 1, 1)]


@pytest.mark.long
@pytest.mark.parametrize("sides", SIDES, ids=str)
@pytest.mark.sampled(2)
def test_labels_are_whole_and_apart_for_flat_and_tall_domains(sides, tmp_path):
    mesh = box(len(sides), 4)
    scene = Scene.stored(read_snapshot(store(tmp_path, mesh)))
    for picture in field_pictures(replace(scene, mesh=replace(mesh, points=mesh.points * sides * 0.04))):
        assert_labels_are_whole_and_apart(picture)


@pytest.mark.parametrize("peaks", [(1, 2, 3), (1, 10, 100)], ids=["one scale", "own scales"])
@pytest.mark.parametrize("sides", SIDES, ids=str)
def test_labels_of_a_sweeps_controls_are_whole_and_apart(sides, peaks, tmp_path):
    mesh = box(len(sides), 4)
    store_sweep(tmp_path, [{"problem.beta": 1 / peak} for peak in peaks])
    for n, peak in enumerate(peaks):
        control = StoredField("vertices", peak * ramp(mesh.points[:, 0]))
        stretched = replace(mesh, points=mesh.points * sides * 0.04)
        store(tmp_path / str(n), stretched, "p1", control=control)
    (controls,) = (picture for picture in sweep_pictures(read_sweep(tmp_path), []) if picture.stem == "controls")
    assert_labels_are_whole_and_apart(controls)


def test_a_sweep_of_3d_simulations_draws_their_surfaces_on_one_scale(tmp_path):
    mesh = box(3, 1)
    store_sweep(tmp_path, [{"problem.source": source} for source in (1, 2)])
    for n in range(2):
        case = store(
            tmp_path / str(n), mesh, problem={"source": 1}, state=StoredField("vertices", mesh.points[:, 0] + n)
        )
        write_text(case / "problem.toml", "problem.source = 1")
        extremes = {"lowest": {"value": n, "at": [0, 0, 0]}, "highest": {"value": n + 1, "at": [1, 0, 0]}}
        write_json(case / "summary.json", {"status": "finished", "state": extremes})
    _, states, _ = sweep_pictures(read_sweep(tmp_path), [])
    assert states.stem == "states"
    assert [axes.images[0].get_clim() for axes in states.figure.axes[:2]] == [(0, 2), (0, 2)]
