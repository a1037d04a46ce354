"""Prices for active and reactive power, and what each party pays or earns."""
