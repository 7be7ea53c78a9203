"""The driver: it alone owns stopping, limits, history, the callback, printing and the result."""
