"""Road networks: the set `Flows`, the solver that generates its routes, and TNTP files."""
