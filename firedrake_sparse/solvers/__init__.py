"""The variational inequality solve, its line search, and its linear solvers."""
