"""The parts of `isopt.integrate`."""
