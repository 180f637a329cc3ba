"""Results, statuses, checks, pytrees, bounds and mergeable sums."""
