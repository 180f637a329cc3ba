"""Learning proposals."""
