"""The built-in problems, as problem files."""
