"""The network, its operating point, its topology and its limits."""
