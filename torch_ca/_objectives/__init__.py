"""Mathematics only: separable terms, losses and kernel functions, as tensor operations."""
