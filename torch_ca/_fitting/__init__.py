"""What estimators and optimizers share: taking in a fit's arguments, and solving its objectives."""
