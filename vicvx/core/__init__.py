"""What the methods work with: F checked and counted, the gap function, steps and Jacobians."""
