"""Ridge problems as linear systems."""
