"""Kernels on arrays of log weights."""
