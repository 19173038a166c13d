"""The working-set method, which selects by duality gaps and gathers only what is new."""
