"""One file for each outside solver, with its quirks. Their answers are only starts for Newton."""
