"""Transient stability: whether the machines stay in step after a fault."""
