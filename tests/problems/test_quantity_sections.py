"""[quantity.NAME] gives the quantity that it describes, or a refusal with the valid choices."""

import re
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mesh_files import FORMATS, bar, cells_of, msh, read, slit
from support import WORLD, on_ranks
from test_problem_file import HEAD, MODEL, load

import hypercircle
from meshes.errors import InputError
from meshes.parallel import on_root
from problems.equations import NAMES, problem_class
from problems.files.reader import read_document, read_problem
from problems.files.template import write_template
from problems.quantities import Quantity, ScalarField

LEFT = "[boundary.left]\ndirichlet = 0\n"


def quantity(folder, body, model=MODEL):
    file = load(folder, f"{HEAD}[quantity.q]\n{body}\n", model)
    return *file.problem.quantities, file.notices


def test_the_sections_become_quantities(tmp_path):
    text = """
[quantity.Heat flow, no. 1]
Integral = "Outflow"
over = "LEFT"
weight = "y * nx"
tol = 1e-3
[quantity."T.mean"]
mean = "u"
[quantity.peak]
maximum = "flux_y"
over = "hard"
[quantity.PEAK]
value = "u"
at = ["1/4", 0.125]
"""
    flow, *others = load(tmp_path, HEAD + text).problem.quantities
    assert (flow.name, flow.field, flow.boundary) == ("Heat flow, no. 1", "outflow", (1, 6))
    assert (flow.regions, flow.tol, flow.weight.tree) == ((), 1e-3, ("*", "y", "nx"))
    assert others == [
        Quantity(name="T.mean", reduction="mean", field="u", regions=(1, 2)),
        Quantity(name="peak", reduction="maximum", field="flux_y", regions=(2,)),
        Quantity(name="PEAK", reduction="value", field="u", point=(0.25, 0.125)),
    ]


@pytest.mark.parametrize("equation", NAMES)
def test_a_dictionary_takes_every_field_of_its_equation(tmp_path, equation):
    kind = problem_class(equation)
    (tmp_path / "bar.msh").write_bytes(msh(bar(3)))
    fields = kind.scalar_fields(3)
    document = {
        "equation": equation,
        "mesh": "bar.msh",
        "coefficients": {key.name: key.example for key in kind.keys if key.example is not None},
        "quantity": {name: {"mean": name, "over": "left"} for name in fields},
    }
    quantities = read_document(WORLD, document, tmp_path).problem.quantities
    assert [q.field for q in quantities] == list(fields)


def test_components_are_named_by_their_axes():
    fields = problem_class("lame").scalar_fields(2)
    assert fields["stress_xy"] == ScalarField("stress", (0, 1), is_boundary_only=False)
    assert fields["force_y"] == ScalarField("force", (1,), is_boundary_only=True)
    assert fields["stress_zz"] == ScalarField("stress", (2, 2), is_boundary_only=False)
    assert not {"u_z", "stress_xz", "u"} & fields.keys()


@pytest.mark.parametrize(
    ("body", "regions", "boundary"),
    [
        ('mean = "u"\nover = "region.2"', (2,), ()),
        ('mean = "u"\nover = "Boundary.2"', (), (2,)),
        ('mean = "outflow"\nover = 2', (), (2,)),
        (f'mean = "outflow"\nover = "default"\n{LEFT}', (), (0, 2)),
    ],
)
def test_a_number_that_is_both_a_region_and_a_boundary(tmp_path, body, regions, boundary):
    found, _ = quantity(tmp_path, body, bar())
    assert (found.regions, found.boundary) == (regions, boundary)


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_groups_of_one_point_are_kept(tmp_path, version, binary):
    model = bar().plus(0, [[4]], [7], "probe").plus(0, [[0], [1]], [8], "pair")
    point = tuple(model.points[4])
    mesh = read(tmp_path, msh(model, version, binary))
    assert mesh.features.point_names == {"probe": point, "7": point}
    assert quantity(tmp_path, 'value = "u"\nat = "Probe"', model)[0].point == point


def test_a_move_beyond_rounding_gets_a_notice(tmp_path):
    found, notices = quantity(tmp_path, 'value = "u"\nat = [1.0000001, 0.5]')
    assert found.point == (1, 0.5) and "moved by 1e-07" in notices[0]
    assert quantity(tmp_path, 'value = "u"\nat = [1, 0.3]')[1] == ()


REFUSALS = {
    'mean = "T"': "field 't'.*u, flux_x, flux_y, outflow",
    'mean = "flux"': "Did you mean 'flux_",
    'mean = "u"\nover = "lft"': "group 'lft'.*'left'.*soft, hard.*right",
    'mean = "u"\nover = 1': 'both a region and a boundary.*"region.1"',
    'mean = "u"\nover = ["left"]': "one group",
    'mean = "u"\nover = "seam"': "inside the domain.*left, right",
    'mean = "u"\nover = "mixed"': "inside the domain",
    'mean = "u"\nover = "corner"': "no part of the boundary",
    'mean = "outflow"': "only on boundaries.*left, right.*u, flux_x",
    'mean = "outflow"\nover = "soft"': "not in a region",
    'value = "outflow"\nat = [0, 0]': "not at a point",
    'value = "u"\nat = [1.5, 0.25]': r"outside the mesh.*\[1, 0.25\]",
    'value = "u"\nat = [1e308, -1e308]': "outside the mesh",
    'value = "u"\nat = [0, 0, 0]': "2 coordinates",
    'value = "u"\nat = ["x", 0]': "Cannot use at",
    'value = "u"\nat = [nan, 0]': "not finite",
    'value = "u"\nat = "left"': "point 'left'.*corner",
    'value = "u"': "needs 'at'",
    'value = "u"\nat = [0, 0]\nover = "soft"': "'over' does not go with 'value'",
    'mean = "u"\nat = [0, 0]': "'at' does not go with 'mean'",
    'mean = "u"\nweight = 2': "only with: integral",
    'mean = "u"\nmaximum = "u"': "mean and maximum",
    "tol = 1": "exactly one of integral, mean",
    'average = "u"': "key 'average'",
    'integral = "u"\nweight = "nx"': "normal",
    'integral = "u"\nweight = "log(0.5 - x)"': "'weight' is not finite",
    'integral = "u"\ntol = 0': "'tol' must be positive",
    'integral = "u"\ntol = true': "needs a number",
}


@pytest.mark.parametrize("body", REFUSALS)
def test_refusals_name_the_section_and_the_choices(tmp_path, body):
    with pytest.raises(InputError, match=rf"In \[quantity.q\]: .*{REFUSALS[body]}"):
        quantity(tmp_path, body)


def test_a_crack_has_no_value_but_at_its_tip(tmp_path):
    for point in ([-0.5, 0], [-1, 0]):
        with pytest.raises(InputError, match="lies on a crack"):
            quantity(tmp_path, f'value = "u"\nat = {point}', slit())
    assert quantity(tmp_path, 'value = "u"\nat = [0, 0]', slit())[0].point == (0, 0)


def uncommented_template(folder, model, equation):
    (folder / "bar.msh").write_bytes(msh(model))
    path = write_template(WORLD, folder / "bar.msh", equation)
    examples = r"(?m)^# (\[parameters|\[quantity|(scale|mean|value|integral|over|at) =)"
    path.write_text(re.sub(examples, r"\1", path.read_text("utf-8")), "utf-8")
    return path


@pytest.mark.parametrize(
    "model",
    [
        replace(bar(), names={}),
        replace(bar(), entities=[(2, cells_of(bar()), [])], names={}),
        bar(3).moved(lambda x: 1e-5 * x + 3),
        slit().moved(lambda x: 1e4 * x),
    ],
)
def test_the_templates_examples_fit_the_mesh(tmp_path, model):
    file = read_problem(WORLD, uncommented_template(tmp_path, model, "poisson"))
    assert [q.name for q in file.problem.quantities] == ["average", "probe", "outflow"]
    assert file.parameters == {"scale": 1}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*not reached")
@pytest.mark.parametrize("equation", NAMES)
def test_the_templates_examples_run(tmp_path, equation):
    path = uncommented_template(tmp_path, bar(3) if equation == "eddy" else MODEL, equation)
    result = hypercircle.solve(path, max_levels=1, parameters={"scale": 3})
    assert len(result.quantities) == 2 + bool(problem_class(equation).boundary_outputs)
    assert all(np.isfinite(found.value) for found in result.quantities.values())


def read_on_all_ranks():
    folder = Path(on_root(WORLD, tempfile.mkdtemp))
    for body in REFUSALS:
        test_refusals_name_the_section_and_the_choices(folder, body)
    test_a_crack_has_no_value_but_at_its_tip(folder)
    template = write_template(WORLD, folder / "parts" / "bar.msh")
    assert "# at = [" in template.read_text("utf-8")
    return WORLD.allgather(quantity(folder, 'value = "u"\nat = [0.25, 0.2500001]')[0].point)


@pytest.mark.slow
def test_all_ranks_agree():
    first, *others = on_ranks(3, read_on_all_ranks)
    assert others == [first, first] and np.allclose(first, 0.25)
