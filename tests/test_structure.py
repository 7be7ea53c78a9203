"""Imports point one way."""

import ast
from pathlib import Path

import vicvx

LAYERS = [
    *(
        "errors",
        "clock",
        "arrays",
        "metric",
        "conic",
        "from_cvxpy",
        "sets",
        "expressions",
        "core",
        "verdict",
        "methods",
    ),
    *("plotting", "derivatives", "result", "driver", "measures", "models", "sweeps"),
    *("problems", "__init__"),
]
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
    assert users <= {"from_cvxpy", "sets", "expressions", "derivatives", "models", "problems"}
    assert "sets" in users
