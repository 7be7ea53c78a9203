"""Imports point one way, and one package knows CVXPY's insides."""

import ast
import inspect
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import cvxpy as cp

import vicvx

LAYERS = """
    errors clock arrays metric conic linalg kkt pivoting from_cvxpy projection sets networks
    expressions operator jacobians core verdict methods plotting derivatives result driver
    measures deflation several models sweeps problems __init__
""".split()  # noqa: SIM905
PACKAGE = Path(vicvx.__file__).parent


def imports():
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield path.relative_to(PACKAGE), node.module
            elif isinstance(node, ast.Import):
                yield from ((path.relative_to(PACKAGE), alias.name) for alias in node.names)


def layer(path):
    return path.parts[0].removesuffix(".py")


def test_no_layer_imports_a_higher_one():
    own = [
        (path, module.split(".")[1]) for path, module in imports() if module.startswith("vicvx.")
    ]
    assert own
    assert [pair for pair in own if LAYERS.index(pair[1]) > LAYERS.index(layer(pair[0]))] == []


def test_the_methods_and_the_driver_know_nothing_of_cvxpy():
    users = {layer(path) for path, module in imports() if module.split(".")[0] == "cvxpy"}
    assert not users & {*LAYERS[: LAYERS.index("from_cvxpy")], "networks", "jacobians", "core"}
    assert not users & {"verdict", "methods", "driver", "result", "sweeps"}
    assert "sets" in users


# What CVXPY's objects have, but its manual does not offer to those who write models.
INSIDES = {
    *("args", "expr", "attributes", "get_data", "numeric", "sparse_idx", "save_value", "_value"),
    *("dual_variables", "save_dual_value", "_dual_cone", "_domain", "_keep", "_parent", "id"),
    *("p_used", "original_p", "approx_error", "get_problem_data", "keepdims", "_aligned_arg"),
}
MODULES = {name for name, each in vars(cp).items() if inspect.ismodule(each)}
OUR_OWN = {"self", "error", "carrier"}  # exceptions have `args` too


def uses_of_insides(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute):
            owner = getattr(node.value, "id", "")
            if node.attr in (MODULES if owner == "cp" else INSIDES) and owner not in OUR_OWN:
                yield node.attr
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("getattr", "hasattr"):
            yield from INSIDES & {getattr(node.args[1], "value", None)}
        elif isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "cvxpy":
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (each.name for each in node.names if each.name.startswith("cvxpy."))


def test_one_package_knows_the_insides_of_cvxpy():
    found = {
        (layer(path.relative_to(PACKAGE)), path.name, use)
        for path in PACKAGE.rglob("*.py")
        for use in uses_of_insides(path.read_text("utf-8"))
    }
    assert {use for package, _, use in found if package == "from_cvxpy"} >= {"args", "constraints"}
    assert {each for each in found if each[0] != "from_cvxpy"} == set()


def test_no_modules_import_each_other_in_a_circle():
    needs = defaultdict(set)
    for path, module in imports():
        needs[".".join(("vicvx", *path.with_suffix("").parts))].add(module)
    assert list(TopologicalSorter(needs).static_order())
