"""Newton's method on the KKT system of a scaled form.

`system` takes one step. `interior`, `barrier`, `smoothing` and `proximal` lead near a solution, and
`semismooth` polishes what they find.
"""
