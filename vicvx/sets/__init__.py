"""What users write for X, and the projectors behind it."""
