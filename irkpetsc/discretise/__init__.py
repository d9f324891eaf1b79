"""A problem's equations on its grid: the rate, its Jacobian, boundaries and sponge layers."""
