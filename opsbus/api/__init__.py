"""The Python API. Import it from `opsbus`."""
