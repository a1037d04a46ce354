"""ANAREDE's PWF files. `pwf` is the way in."""
