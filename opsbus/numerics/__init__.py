"""Numerical methods that know nothing of grids."""
