"""What users write for X, and the compiled regions that stand behind it."""
