"""The forms of an objective that solvers work on: over the features, over the samples, or on the loss itself."""
