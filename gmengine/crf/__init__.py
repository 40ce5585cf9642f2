"""Linear-chain conditional random fields, on the exact engine's sweeps."""
