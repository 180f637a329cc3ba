"""One call for each job: short recipes over the parts."""
