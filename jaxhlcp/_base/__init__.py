"""Array types, the constants of each dtype, and checks of single arguments."""
