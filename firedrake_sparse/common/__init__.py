"""What every part may need. Nothing here loads Firedrake until it is asked to."""
