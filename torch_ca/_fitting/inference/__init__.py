"""The sampling variance of a linear model's coefficients, and its likelihood."""
