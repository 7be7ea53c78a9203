"""The ways to project: closed forms where the set allows, else Newton with solvers behind it."""
