"""The law of cones: a file for each kind of cone, and what turns them into a law."""
