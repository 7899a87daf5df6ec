"""Faces and regions by where they are, and the page that shows them."""

import re
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from meshfiles import Mesh, bar, gmsh
from netgen import occ
from playwright.sync_api import sync_playwright
from running import call, problem_file, solved
from support import DATA, QUIET, assert_same_history, chromium, cli, history

import firedrake_sparse as fs
from firedrake_sparse.geometry.arrays import normals_of
from firedrake_sparse.geometry.formats.stl import binary_stl
from firedrake_sparse.geometry.soundness import MeshSurface
from firedrake_sparse.geometry.sources import first_mesh
from firedrake_sparse.meshes.origins import origin
from firedrake_sparse.meshes.tags import numbers_of

STAGE = DATA / "geometry" / "stage.step"


def written(kind, folder):
    """The bar from x = 0 to 2, in a file. Its end x = 2 is painted where the format can hold that."""
    dim, path = 2 if "2D" in kind else 3, folder / f"bar.{kind.split()[0]}"
    mesh = bar(dim)
    if "step" in kind:
        shape = occ.Box((0, 0, 0), (2, 1, 1)) if dim == 3 else occ.WorkPlane().Rectangle(2, 1).Face()
        if dim == 3:
            shape.faces.Max(occ.X).col = (1, 0.2159, 0)  # In linear RGB.
        shape.WriteStep(str(path))
        return path
    cells = np.vstack([rows for d, _, rows in mesh.blocks if d == dim])
    (path := folder / "bar.msh").write_bytes(gmsh(Mesh(mesh.points, [(dim, [], cells)], {})))
    if kind == "stl":
        surface = MeshSurface(first_mesh(path).arrays)
        corners = surface.points[surface.facets]
        outward = (normals_of(corners) * surface.normals).sum(axis=1) > 0
        (path := folder / "bar.stl").write_bytes(
            binary_stl(np.where(outward[:, None, None], corners, corners[:, ::-1]))
        )
    return path


def measure(mesh, kind, tag):
    where = tuple(numbers_of(mesh, kind, tag, "test"))
    return fd.assemble(1 * (fd.ds if kind == "boundary" else fd.dx)(where, domain=mesh))


@pytest.mark.long
@pytest.mark.parametrize("length", [1, 1e-3])
@pytest.mark.parametrize("kind", ["step", "step 2D", "stl", "msh", "msh 2D"])
def test_every_way_to_choose_a_face_gives_one_objective(kind, length, tmp_path):
    dim = 2 if "2D" in kind else 3
    ways = {
        "equal": f"x == {2 * length}",
        "above": f"x > {1.999 * length} and not y < 0",
        "near": {"near": [2.1 * length, *[0.4 * length] * (dim - 1)]},
        "listed": ["near"],
        "cold": "x <= 0",
    } | ({"painted": {"colour": "#FF8000"}} if kind == "step" else {})
    mesh = fs.make_mesh(fs.Domain(file=written(kind, tmp_path), scale=length, boundaries=ways))
    arrays = origin(mesh).whole.arrays
    (end,) = {group.parts for group in arrays.boundaries if group.name == "near"}
    numbers = [group.number for group in arrays.boundaries if group.parts == end and not group.name]
    assert len(numbers) == ("msh" not in kind)
    for tag in (*ways.keys() - {"cold"}, *numbers):
        boundary = {tag: {"neumann": 1 / length}, "cold": {"dirichlet": 0}, "default": {"neumann": 0}}
        solution = fs.solve(fs.Problem(alpha=1, beta=1e9, target=0, boundary=boundary), mesh)
        assert solution.objective == pytest.approx(4 / 3 * length**dim, rel=1e-6), tag  # y = x / length.


@pytest.mark.filterwarnings("ignore:.*holds on only a part")
def test_a_condition_takes_whole_faces_but_single_untagged_facets(tmp_path):
    for file, size in ((written("step", tmp_path), 1), (written("msh", tmp_path), 1 + 4 * 0.5)):
        mesh = fs.make_mesh(fs.Domain(file=file, boundaries={"end": "x >= 1.5"}))
        mesh = fs.refine(mesh, fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1))
        assert measure(mesh, "boundary", "end") == pytest.approx(size)


def test_a_round_face_is_chosen_by_its_radius():
    ways = {"round": "(x - 40)^2 + (y - 20)^2 == 100", "near": {"near": [40, 31, 10]}}
    round_, near = first_mesh(fs.Domain(file=STAGE, boundaries=ways)).arrays.boundaries[-2:]
    assert round_.parts == near.parts and len(near.parts) == 1


@pytest.mark.long
@pytest.mark.parametrize("kind", ["step", "step 2D", "msh", "msh 2D"])
def test_a_box_is_a_region_and_leaves_the_faces_their_numbers(kind, tmp_path):
    dim, end = 2 if "2D" in kind else 3, 0.7 if "step" in kind else 0.5
    regions = {"a": {"box": [[-9] * dim, [end, *[9] * (dim - 1)]]}, "b": {"box": [[0] * dim, [9, 0.5, 1][:dim]]}}
    domain = fs.Domain(
        file=written(kind, tmp_path), scale=1e-3, boundaries={"side": {"near": [1.6e-3, 1e-3, 0.2e-3][:dim]}}
    )
    scaled = {name: {"box": (1e-3 * np.array(box["box"])).tolist()} for name, box in regions.items()}
    whole, cut = fs.make_mesh(domain), fs.make_mesh(replace(domain, regions=scaled | {"both": ["a", "b"]}))
    cut = fs.refine(cut, fd.Function(fd.FunctionSpace(cut, "DG", 0)).assign(1))
    sizes = [measure(cut, "region", name) / 1e-3**dim for name in ("a", "b", "both")]
    assert sizes == pytest.approx([end, 1, 1 + end / 2])
    for tag in ("side", *(range(1, 2 * dim + 1) if "step" in kind else ())):
        assert measure(cut, "boundary", tag) == pytest.approx(measure(whole, "boundary", tag), rel=1e-9)


BOX = r"matches nothing.*bounding box is from \(0, 0, 0\) to \(2, 1, 1\)"


@pytest.mark.parametrize(
    ("kind", "table", "message"),
    [
        ("msh", 'boundaries.a = "z > 5"', f"domain.boundaries.a: {BOX}"),
        ("msh", "boundaries.a = { near = [2000, 500, 500] }", BOX),
        ("msh", "boundaries.a = { near = [2, 1, 0.5] }", "equally near"),
        ("msh", "boundaries.a = { near = [2, 1] }", "2 coordinates, but the domain is 3D"),
        ("msh 2D", 'boundaries.a = "z > 0"', "uses z"),
        ("step", 'boundaries.a = { colour = "#00ff00" }', f"{BOX}.*#ff8000"),
        ("step", "regions.a = { box = [[3, 0, 0], [4, 1, 1]] }", f"domain.regions.a: {BOX}"),
        ("msh", "regions.a = { box = [[3, 0, 0], [4, 1, 1]] }", f"domain.regions.a: {BOX}"),
        ("stl", "regions.a = { box = [[0, 0, 0], [1, 1, 1]] }", "a box can be cut into a STEP"),
        ("msh", "boundaries.a = [7]", "unknown boundary 7"),
        ("msh", 'boundaries.a = "x + 1"', "must be a condition"),
        ("msh", 'boundaries.a = { color = "#ff0000" }', "Did you mean 'colour'"),
        ("msh", 'boundaries.3 = "x > 1"', "cannot be empty, a number"),
        (
            "msh",
            'boundaries = { a = "x > 1", b = "x == 2" }\n[boundary]\na.dirichlet = 1\nb.neumann = 0',
            "boundary.b: overlaps boundary.a",
        ),
    ],
)
def test_refusals(kind, table, message, tmp_path, capsys):
    assert call("check", problem_file(tmp_path, f'file = "{written(kind, tmp_path).name}"\n{table}')) == 2
    assert re.search(message, said := capsys.readouterr().err), said


@pytest.mark.long
@pytest.mark.study
def test_chosen_names_work_on_2_ranks_when_resumed_and_in_a_sweep(tmp_path):
    tables = 'boundaries.end = "x == 2"\nregions.left.box = [[0, 0], [0.7, 1]]\n[boundary.end]\nneumann = 1'
    file = problem_file(tmp_path, f'file = "{written("step 2D", tmp_path).name}"\n{tables}')
    file.write_text(file.read_text().replace("alpha", 'control_region = "left"\nalpha'))
    whole = solved(file, tmp_path / "whole", 4)
    solved(file, out := tmp_path / "halves", 2)
    assert call("solve", file, "--out", out, "--resume", "--set=domain.boundaries.end=x == 0") == 2
    cli("solve", out / "problem.toml", "--out", out, "--resume", "--max-levels=4", ranks=2)
    assert_same_history(history(out), whole)
    grid = '[set]\n"adapt.max_levels" = 4\n[grid]\n"domain.boundaries.end" = ["x == 2", "x == 0"]'
    (tmp_path / "sweep.toml").write_text(f'problem = "input.toml"\n{grid}')
    same, other = (row["objective"] for row in fs.sweep(tmp_path / "sweep.toml", tmp_path / "sweep"))
    assert same == pytest.approx(whole[-1]["objective"]) != other


def test_check_lists_a_face_of_which_a_part_has_another_condition(tmp_path, capsys):
    patch = 'boundaries.patch = { on = "left", inside = { box = [[-1, 0.2], [1, 0.4]] } }'
    conditions = "[boundary.patch]\nrobin = 1\n[boundary.default]\nrobin = 2"
    assert call("check", problem_file(tmp_path, f'shape = "unit-square"\n{patch}\n{conditions}')) == 0
    assert re.search(r"default +1 +0.8 ", capsys.readouterr().out)


def test_check_gives_centres_and_cuts_a_long_list_short(tmp_path, capsys):
    corners = [[np.cos(angle), np.sin(angle)] for angle in np.linspace(0, 2 * np.pi, 41)[:-1]]
    file = problem_file(tmp_path, f'polygon = {np.round(corners, 9).tolist()}\nboundaries.tip = "x > 0.98"')
    assert call("check", file) == 0
    first, *rows, last = capsys.readouterr().out.partition("Boundaries:\n")[2].partition("\n\n")[0].splitlines()[1:]
    # Two sides of a regular 40-gon.
    assert first.split()[1:] == ["tip", first.split()[2], f"{4 * np.sin(np.pi / 40):.6g}", "(0.993844,", "0)"]
    assert len(rows) == 19 and "21 more" in last


@pytest.mark.long
@pytest.mark.parametrize("kind", ["step", "step 2D"])
@pytest.mark.sampled
def test_the_view_can_be_turned_and_pointed_at(kind, tmp_path):
    name, top = "<b>top</b>", "y == 0.001" if "2D" in kind else "z == 0.001"
    tables = f'scale = 1e-3\nboundaries."{name}" = "{top}"\n[boundary."{name}"]\nrobin = 5'
    file = problem_file(tmp_path, f'file = "{written(kind, tmp_path).name}"\n{tables}')
    assert call("check", file, "--view", page := tmp_path / "part.html") == 0
    with sync_playwright() as playwright:
        flags = [*QUIET, "--use-angle=swiftshader", "--enable-unsafe-swiftshader"]
        tab, requests = playwright.chromium.launch(executable_path=chromium(), args=flags).new_page(), []
        tab.set_default_timeout(120_000)
        tab.on("request", lambda request: requests.append(request.url))
        tab.goto(page.as_uri())
        tab.wait_for_selector("#part .main-svg")
        legend = [text.strip() for text in tab.locator("#conditions label").all_text_contents()]
        assert legend == ["default: dirichlet = 0", f"{name}: robin = 5"]
        assert len(set(tab.evaluate("part.data.slice(0, 2).map(trace => trace.color || trace.line.color)"))) == 2

        def pointing_gives(text, spots):
            """The label of the first spot that has this text."""
            for x, y in spots:
                tab.mouse.move(x, y)
                # Pointing is throttled, and in 3D its label comes with a later frame, however slow that is.
                tab.wait_for_timeout(100)
                tab.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
                if text in (label := tab.locator(".hovertext tspan.line").all_text_contents()):
                    return label
            return []

        label = pointing_gives(name, [(450, y) for y in range(80, 400, 15)] * 5)
        assert re.fullmatch(r"number \d", label[0])
        assert label[1:3] == [name, "length 0.002" if "2D" in kind else "area 2e-06"]
        if "2D" not in kind:
            before = tab.evaluate("part.layout.scene.camera.eye.x")
            tab.mouse.down()
            tab.mouse.move(800, 300, steps=5)
            tab.mouse.up()
            tab.wait_for_function("x => Math.abs(part.layout.scene.camera.eye.x - x) > 0.1", arg=before)
        assert not tab.locator("[data-title*=Share], [data-title*=Cloud]").count()
    assert [url for url in requests if not url.startswith(("data:", "blob:"))] == [page.as_uri()]
