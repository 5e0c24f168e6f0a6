"""The checks of solutions and of rays. Nothing else may call a problem settled."""
