"""What a run leaves in its directory. Nothing here loads Firedrake, so it is quick and works anywhere."""
