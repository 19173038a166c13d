"""Newton's method and its relatives, for any loss in the primal."""
