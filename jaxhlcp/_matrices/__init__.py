"""A file for each matrix structure, behind the `Matrix` protocol."""
