"""Counts rounded to powers of two, which suit Sobol points and leave few shapes to compile."""


def power_of_two_within(count: int) -> int:
    """The largest that is at most `count`, or 0 for 0."""
    return 1 << (count.bit_length() - 1) if count else 0


def power_of_two_from(count: int) -> int:
    """The smallest that is at least `count`, which must be positive."""
    return 1 << (count - 1).bit_length()
