"""Methods that find the active constraints of an affine F on a small dense polyhedron."""
