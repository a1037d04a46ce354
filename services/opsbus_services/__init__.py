"""The services. They meet only on the bus, and register as `opsbus.services` entry points."""
