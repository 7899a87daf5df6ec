"""Find and integrate what a formula does between the points of a quadrature rule.

docs/integration.md has the idea.
"""
