"""The matrix of a dense QP's optimality conditions, which is never assembled."""
