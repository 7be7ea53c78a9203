"""A crate on four feet, pushed ever harder, under Coulomb's law of friction.

Each foot's force lies in a second-order cone. With the term μ‖u_T‖ of de Saxcé and Feng (1998)
added to the normal velocity, one time step is a variational inequality. F has a kink wherever a
foot sticks, and how the feet share the load is not unique.
"""

import cvxpy as cp
import numpy as np

import vicvx

mass, gravity, friction, dt = 10.0, 9.81, 0.4, 0.01
inertia = np.array([mass, mass, mass, 0.4, 0.9, 1.1])
feet = np.array([[a, b, -0.15] for a in (0.5, -0.5) for b in (0.3, -0.3)])  # from the centre
# From the crate's velocity and spin to the velocities of its feet.
H = np.vstack([np.hstack([np.eye(3), np.cross(foot, np.eye(3))]) for foot in feet])

forces = cp.Variable((4, 3))
cones = vicvx.ConvexSet(forces, [cp.norm(forces[:, :2], axis=1) <= friction * forces[:, 2]])


def acceleration(forces, push):
    return ([push, 0, -mass * gravity, 0, 0, 0] + H.T @ forces.ravel()) / inertia


def slip(forces, push):
    velocity = (dt * H @ acceleration(forces, push)).reshape(4, 3)
    velocity[:, 2] += friction * np.linalg.norm(velocity[:, :2], axis=1)
    return velocity


print(f"friction holds up to {friction * mass * gravity:.2f} N")
print("push (N)  acceleration (m/s^2)  load on the front feet (N)")
rows = []
for push in (0, 20, 39, 45, 60):
    result = vicvx.solve(lambda forces, push=push: slip(forces, push), cones)
    rows.append((push, abs(acceleration(result.x, push)[0]), result.x[:2, 2].sum(), result))
    print("{:8.0f}  {:20.4f}  {:26.2f}".format(*rows[-1]))
