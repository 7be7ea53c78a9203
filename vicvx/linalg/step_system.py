"""The linear system of one Newton step, for the changes of z and of the rows' multipliers λ:

    (J + diag(box)) dz + Aᵀ dλ = a,    dλ = Bᵀ diag(h) B (A dz − b).

`box` is the stiffness of the bounds, and h that of the cone along the rows of B. An infinite entry
of `box` holds its variable still, and a row with h = 0 drops out. J covers x alone.
"""

from collections.abc import Callable

from vicvx.arrays import Vector

Solve = Callable[[Vector, Vector], tuple[Vector, Vector]]  # from a and b to dz and dλ
