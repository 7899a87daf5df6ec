"""Files and shapes in; checked arrays and netgen's geometry out. Nothing here loads Firedrake."""
