"""Sets that are mixtures of too many columns to list, and the way to an equilibrium on them."""
