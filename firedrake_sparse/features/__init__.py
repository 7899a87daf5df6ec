"""Find and integrate what a formula does between the points of a quadrature rule.

docs/method.md has the idea.
"""
