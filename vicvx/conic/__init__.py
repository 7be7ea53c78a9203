"""The conic form: bounds on z, and rows b − A z in a product of cones.

`presolve` simplifies a form, `cones` projects onto its cones, and `scaling` puts it into balanced
units. `certificate` tests a solution on it, and `farkas` a proof that it is empty.
"""
