"""One variational inequality as the methods see it: its gap function, iterates and start."""
