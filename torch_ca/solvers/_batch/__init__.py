"""Newton's method for a batch of tasks that each have their own features, as tensor operations on their device."""
