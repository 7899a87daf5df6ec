"""Geometries and files in; refinement by netgen; distribution to Firedrake."""
