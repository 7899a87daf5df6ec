"""Pictures and report.html, from stored files. Nothing here loads Firedrake or MPI."""
