"""Ways to solve the shifted systems of a grid's operator."""
