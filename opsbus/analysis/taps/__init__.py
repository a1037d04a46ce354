"""A schedule for taps, capacitors and reactors that keeps voltages near their targets."""
