"""What solvers work on: a quadratic (how its Gram blocks and gradients are got), and a problem (what it certifies)."""
