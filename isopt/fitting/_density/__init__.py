"""The stages that fit a proposal to a density, for `fit` and `estimate`."""
