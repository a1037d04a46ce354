"""Turns raw measurements into the `state` that the loop runs on."""
