"""The parts of a duality gap that several forms share."""
