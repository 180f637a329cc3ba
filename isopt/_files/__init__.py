"""Proposals and results in files."""
