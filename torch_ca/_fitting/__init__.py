"""What estimators and optimizers share: taking in a fit's arguments, and setting up its problems."""
