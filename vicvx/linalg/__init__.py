"""Factors of the linear system of one Newton step. `step_solver` chooses among the others."""
