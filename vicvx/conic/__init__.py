"""The conic form A z + s = b, s ∈ K, and Newton's method on its KKT system."""
