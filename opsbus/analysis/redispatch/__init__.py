"""Preventive redispatch: solve, run the contingencies, add the limits they break, repeat."""
