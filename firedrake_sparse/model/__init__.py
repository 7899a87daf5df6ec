"""A problem on one mesh: its three forms, their checks, and their data in the shapes that are cheap to use."""
