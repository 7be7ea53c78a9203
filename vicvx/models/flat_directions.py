"""The moves of a player that cost nothing to first order, and nothing or less to second.

They are the eigenvectors of its Hessian on the face of its constraints whose eigenvalues are not
positive (Nocedal and Wright, Numerical Optimization, 2006). Lanczos's method finds the lowest.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from vicvx.arrays import TINY, Matrix, Vector, norm

FLAT = 1e-6  # beside slopes near one and a solution of 8 digits, a curvature below this is noise
MOST_VECTORS = 60  # of Lanczos's basis; a face of up to so many dimensions is searched whole
MOST_DIRECTIONS = 3  # of the lowest eigenvectors
REDUNDANT = 1e-12  # regularizes the normals, some of which may repeat others
SPENT = 1e-6  # a vector that keeps less of its length adds nothing new to the basis


def flat_directions(H: Matrix, unit: Vector, N: Matrix, C: Matrix, inward: Vector) -> list[Vector]:
    """For the form dᵀH d + ‖C d‖² with N d = 0. N and C may have auxiliary columns.

    The last direction is the flat one that is nearest to `inward`.
    """
    n, width = unit.size, N.shape[1]
    unit = np.pad(unit, (0, width - n), "median")
    N, C = N @ sp.diags_array(unit), C @ sp.diags_array(unit)
    start = np.pad(inward, (0, width - n)) / unit
    N = sp.diags_array(1 / (np.sqrt((N * N).sum(axis=1)) + TINY)) @ N
    redundant = -REDUNDANT * sp.eye_array(N.shape[0])
    factors = splu(sp.block_array([[sp.eye_array(width), N.T], [N, redundant]], format="csc"))
    basis, random = np.zeros((0, width)), np.random.default_rng(0)
    images: list[Vector] = []

    def new_part(v: Vector) -> Vector | None:
        v = v / (norm(v) + TINY)
        for _ in range(2):  # once leaves the rounding of what was taken out
            v = factors.solve(np.pad(v - (basis @ v) @ basis, (0, N.shape[0])))[:width]
        return v / norm(v) if norm(v) > SPENT else None

    while len(basis) < MOST_VECTORS:
        v = new_part(images[-1] if images else start)
        if v is None and (v := new_part(random.normal(size=width))) is None:
            break
        basis = np.vstack([basis, v])
        images.append(unit * np.pad(H @ (unit * v)[:n], (0, width - n)) + (C @ v) @ C)
    values, vectors = np.linalg.eigh(basis @ np.reshape(images, basis.shape).T)
    flat = vectors[:, values <= FLAT].T @ basis
    mixed = [(flat @ start) @ flat] if len(flat) > 1 else []
    return [(unit * d)[:n] for d in (*flat[:MOST_DIRECTIONS], *mixed)]
