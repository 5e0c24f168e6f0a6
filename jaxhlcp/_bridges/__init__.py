"""What `jaxhlcp.torch` and `jaxhlcp.cvxpy` stand on. Each needs its own optional dependency."""
