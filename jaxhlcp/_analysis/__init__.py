"""Whether the theory covers a pair: monotonicity and the handicap."""
