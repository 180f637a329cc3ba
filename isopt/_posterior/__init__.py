"""A whole posterior in one call."""
