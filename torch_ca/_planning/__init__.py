"""Choose a method for an objective, by comparing estimated costs in seconds."""
