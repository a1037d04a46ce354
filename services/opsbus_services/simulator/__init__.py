"""A stand-in for a SCADA system and its plant."""
