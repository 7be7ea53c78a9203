"""CVXPY constraints to a conic form, and multipliers back.

Nothing here writes to the user's variables or constraints.
"""

from vicvx.from_cvxpy.compiler import shaped_dual
from vicvx.from_cvxpy.state import using_cvxpy
from vicvx.from_cvxpy.trees import parameters_in

__all__ = ["parameters_in", "shaped_dual", "using_cvxpy"]
