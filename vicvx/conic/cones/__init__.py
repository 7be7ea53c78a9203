"""The cones, each with its projection and that projection's derivative."""
