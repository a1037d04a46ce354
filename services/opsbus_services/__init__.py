"""The services. They meet only on the bus, and register in the entry-point group `opsbus.services`."""
