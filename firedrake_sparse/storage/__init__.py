"""What a run leaves in its directory. Nothing here loads Firedrake."""
