"""Linear algebra: one file for each matrix structure, and the system that they form."""
