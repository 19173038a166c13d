"""The default solver, which selects by duality gaps and gathers only what is new."""
