"""Units in which a problem is well scaled. They serve the search, and never the verdict.

All come from Ruiz's equilibration: of the KKT matrix (`from_kkt`), or of a square system
(`from_equations`). `from_cones` balances the rows within each cone, and `scaled_form` puts a form
into such units.
"""
