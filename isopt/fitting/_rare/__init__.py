"""The stages that fit a proposal to a rare event, for `probability`."""
