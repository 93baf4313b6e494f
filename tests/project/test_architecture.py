"""The rules of docs/architecture.md, checked on the source."""

import ast
import subprocess
import sys
from functools import cache
from graphlib import TopologicalSorter

import pytest
from conftest import ROOT

PACKAGES = ("abstraction", "exporters", "checkers", "imdpbridge")
SLOW_LIBRARIES = {
    *("cloudpickle", "distributed", "joblib", "matplotlib", "numba", "rich", "scipy", "sklearn", "stormpy"),
    *(
        "chardet",
        "gymnasium",
        "google",
        "h5py",
        "onnx",
        "pandas",
        "pyarrow",
        "python_calamine",
        "threadpoolctl",
        "typer",
        "xopen",
    ),
}
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_text())
    for package in PACKAGES
    for path in (ROOT / package).rglob("*.py")
}


def imported_by(nodes):
    """Our own modules by their full names, and libraries by their first."""
    found = set()
    for node in nodes:
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            parts = [f"{node.module}.{alias.name}" for alias in node.names]
            found |= {part if part in TREES else node.module for part in parts}
    return {name if name in TREES else name.partition(".")[0] for name in found}


@cache
def is_slow(name, for_help=False):
    """For the command line's help, even NumPy is."""
    is_library = name in SLOW_LIBRARIES or (for_help and name == "numpy")
    return is_library or (name in TREES and any(is_slow(own, for_help) for own in imported_by(TREES[name].body)))


def test_no_files_import_each_other_in_a_circle():
    graph = {name: imported_by(ast.walk(tree)) & TREES.keys() for name, tree in TREES.items()}
    order = list(TopologicalSorter(graph).static_order())  # It names the circle if there is one.
    assert order.index("abstraction.imdp.model") < order.index("imdpbridge._jobs.run")


def test_an_import_inside_a_function_is_for_a_slow_library():
    needless = [
        (name, imported)
        for name, tree in TREES.items()
        for function in ast.walk(tree)
        if isinstance(function, ast.FunctionDef)
        for imported in imported_by(ast.walk(function))
        if not is_slow(imported, name == "imdpbridge._cli.commands")
    ]
    assert needless == []


def test_every_folder_is_in_the_manual():
    folders = {path.parent for package in PACKAGES for path in (ROOT / package).rglob("*.py")}
    manual = (ROOT / "docs" / "architecture.md").read_text()
    assert [folder for folder in folders if f"{folder.name}/ " not in manual] == []


def test_compiled_kernels_have_files_of_their_own():
    homes = {
        name
        for name, tree in TREES.items()
        for function in tree.body
        if isinstance(function, ast.FunctionDef) and "njit" in "".join(map(ast.unparse, function.decorator_list))
    }
    assert homes and all(name.endswith("_jit") for name in homes)


NEW_METHOD = """
from abstraction.methods.table import METHODS, Method
METHODS["twin"] = Method("abstraction.methods.model", ("model",))
"""


@pytest.mark.slow
def test_one_line_in_the_table_adds_a_method_everywhere(command, small_study):
    small_study.write_text(small_study.read_text() + '[abstraction]\nmethod = "twin"\n[lipschitz]\nbound = 0.5\n')
    assert "method twin" in command("run", small_study, before=NEW_METHOD).stdout
    assert "twin" in command("run", "--help", before=NEW_METHOD).stdout
    assert "  twin  " in command("compare", small_study, before=NEW_METHOD).stdout


def test_the_command_line_starts_without_slow_libraries():
    slow = SLOW_LIBRARIES - {"typer", "rich"} | {"numpy"}
    program = f"import sys, imdpbridge._cli.commands; print({slow} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "set()\n"
