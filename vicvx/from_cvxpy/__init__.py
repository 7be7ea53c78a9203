"""All that vicvx knows of CVXPY's insides. Other packages use its documented interface alone.

What we assume of CVXPY, and the module that relies on it:

- `trees`: a node's operands are its `args`, but for those of a few listed classes. Curvature and
  sign are cached on each node, so a deep tree can be asked from the bottom up.
- `leaves`: `attributes` holds a leaf's flags, of which any false value means "no". A variable's
  `bounds` is a plain attribute. A Parameter's value is `_value`, and a sparse one's its entries.
- `atoms`, `domains`: an atom's class name says what it is, and `numeric` gives its value, though
  not always in its shape. Exponents and weights are kept as the user gave them.
- `copies`, `powers`, `perspectives`: a node is rebuilt from `args` and `get_data`. The compiler
  takes the copy as it is, rounds no exponent of a power cone, and needs those cones of one length.
- `constraints`: `save_dual_value` deals a solver's multiplier out to the `dual_variables`.
- `compiler`, `direct`: the data for Clarabel state b − A z ∈ K. `audit` checks that at run time.
- `state`: ids come from one counter, and nothing in CVXPY is safe between threads.

Only the functions named `save_...`, and `holding`, write to the user's objects.
"""

from vicvx.from_cvxpy.constraints import shaped_dual
from vicvx.from_cvxpy.state import using_cvxpy
from vicvx.from_cvxpy.trees import parameters_in

__all__ = ["parameters_in", "shaped_dual", "using_cvxpy"]
