"""Newton's method on the KKT system of the compiled set, which `kkt/system.py` writes down.

Its iterates keep the simple bounds, but reach the other constraints only in the limit.

    strategy.py       which iterations are tried, from where, and in which order
    phases.py         plain steps, a path and proximal steps, as generators of iterates
    josephy.py        the path on curved sets, by Clarabel
    last_digits.py    the digits of small entries, once the residual is near its rounding
    system.py         the system in the units of one origin, and what an attempt on it has reached
    linearization.py  F and its Jacobian in those units
    normal_map.py     the variant for a set that is known only by its projection
"""
