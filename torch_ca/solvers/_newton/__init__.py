"""Smooth losses, as a sequence of least-squares problems for the other solvers."""
