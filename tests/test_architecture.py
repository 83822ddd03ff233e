"""Imports point downwards and form no circles, and each folder is of a size to read."""

import ast
import graphlib
from collections import Counter, defaultdict
from pathlib import Path

import pytest

import emgxr

PACKAGE = Path(emgxr.__file__).parent
MODULES = sorted(PACKAGE.rglob("*.py"))
LAYERS = [
    {"kernels"},
    {"errors", "schema", "selection", "timeaxis", "progress"},
    {"chunks"},
    {"formats", "record"},
    {"storage"},
    {"study", "simulation", "examples"},
    {"events"},
    {"steps", "features", "experiment", "motor_units", "exports", "analysis"},
    {"cli", "accessor", "compat", "viz", "__init__", "__main__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def part_of(module):
    return module.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imports(module):
    for node in ast.walk(ast.parse(module.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


def test_imports_point_downwards():
    upwards = [
        (module.name, ".".join(name))
        for module in MODULES
        for name in imports(module)
        if name[0] == "emgxr" and name[1:] and LEVEL.get(name[1], 0) > LEVEL[part_of(module)]
    ]
    assert upwards == []


@pytest.mark.parametrize(
    ("library", "allowed"),
    [
        ("dask", {"chunks"}),
        ("distributed", {"chunks"}),
        ("numba", {"kernels"}),
        ("xarray", LEVEL.keys() - {"kernels"}),
    ],
)
def test_a_library_stays_in_its_layer(library, allowed):
    users = {part_of(m) for m in MODULES if any(name[0] == library for name in imports(m))}
    assert users <= allowed


def test_no_two_folders_import_each_other_even_by_way_of_others():
    uses = defaultdict(set)
    for module in MODULES:
        used = {name[1] for name in imports(module) if name[0] == "emgxr" and name[1:]}
        uses[part_of(module)] |= used - {part_of(module)}
    assert set(graphlib.TopologicalSorter(uses).static_order()) >= uses.keys()


def test_no_folder_holds_a_third_of_the_package():
    lines = Counter()
    for module in MODULES:
        lines[part_of(module)] += len(module.read_text("utf-8").splitlines())
    assert max(lines.values()) < lines.total() / 3


def test_the_tests_mirror_the_folders():
    def folders(root):
        return {path.parent.name for path in root.glob("*/__init__.py")}

    assert folders(Path(__file__).parent) - {"calls"} <= folders(PACKAGE)


def test_no_module_hides_a_public_function():
    assert not {part_of(module) for module in MODULES} & set(emgxr.__all__)
