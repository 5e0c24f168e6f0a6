"""The one internal problem, its scaling, and what a solve returns."""
