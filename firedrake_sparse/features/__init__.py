"""Finds and integrates what a formula does between quadrature points. docs/method.md has the idea."""
