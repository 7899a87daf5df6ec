"""Bisection on rank 0, and the Firedrake mesh on every rank."""
