"""Reusing the draws of a fit: leave-one-out, sensitivity and reweighting."""
