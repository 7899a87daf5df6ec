"""What users say: expressions, problems, domains, options, and their files.

Nothing here loads Firedrake.
"""
