"""The studies, as functions of a network and an operating point."""
