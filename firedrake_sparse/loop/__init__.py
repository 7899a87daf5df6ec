"""Solve, estimate, mark, refine: the levels, their growth and their ending."""
