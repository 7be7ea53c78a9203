"""F's Jacobian: the user's, or finite differences on a pattern that is given or found."""
