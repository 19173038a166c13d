"""Versioned files: archives, checkpoints and models."""
