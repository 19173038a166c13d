"""Mathematics only: separable terms, conjugates, kernel functions and Cholesky factors."""
