"""Variational inequalities on any convex set that CVXPY can express.

`solve(F, X)` finds x in X with ⟨F(x), z − x⟩ ≥ 0 for all z in X. The names in `__all__` and in
`vicvx.problems` are public; the other modules may change in any release.
"""

from vicvx import problems
from vicvx.driver.solve import solve
from vicvx.errors import EmptySetError, InputError
from vicvx.measures import error_bound, gap, gap_subgradient
from vicvx.methods.line_search import Armijo, ExactLineSearch
from vicvx.models.equilibrium import Equilibrium
from vicvx.models.parts import Condition, Player
from vicvx.networks.flows import Flows
from vicvx.result import Result, Status
from vicvx.sets.base import Product
from vicvx.sets.convex_set import ConvexSet
from vicvx.sets.shorthands import Ball, Box, Polyhedron, ProjectionSet, Simplex
from vicvx.several import find_solutions
from vicvx.sweeps import sweep

__version__ = "0.1.0"

__all__ = [
    "Armijo",
    "Ball",
    "Box",
    "Condition",
    "ConvexSet",
    "EmptySetError",
    "Equilibrium",
    "ExactLineSearch",
    "Flows",
    "InputError",
    "Player",
    "Polyhedron",
    "Product",
    "ProjectionSet",
    "Result",
    "Simplex",
    "Status",
    "error_bound",
    "find_solutions",
    "gap",
    "gap_subgradient",
    "problems",
    "solve",
    "sweep",
]
