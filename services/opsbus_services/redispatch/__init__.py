"""Keeps one verified piece of advice standing while the grid needs it."""
