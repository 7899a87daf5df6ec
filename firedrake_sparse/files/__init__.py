"""What users write and what runs store. Nothing here loads Firedrake, so it is quick and works anywhere."""
