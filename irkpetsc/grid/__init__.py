"""Distributed grids, and the lines, transforms and linear operators on them."""
