"""A file for each problem form, and the reading of their arguments."""
