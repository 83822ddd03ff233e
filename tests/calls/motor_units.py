"""Calls of the functions in motor_units/."""

# Two channels are no grid. Its own tests cover chunks, the order of dims, padding and clusters.
CALLS = {"decompose": None}
