"""Turns inputs into the solved state of the grid."""
