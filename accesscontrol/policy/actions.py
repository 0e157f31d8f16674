"""The bit of each action in a grant's mask. Stored masks depend on these numbers, so they never change."""

BUILT_IN = {"add": 1, "change": 2, "view": 4, "list": 8, "delete": 16, "share": 2**52}

LOWEST_CUSTOM = 32
HIGHEST_CUSTOM = 2**51


def is_custom_bit(bit: object) -> bool:
    """Whether `bit` is a power of two in the range left to applications."""
    return type(bit) is int and LOWEST_CUSTOM <= bit <= HIGHEST_CUSTOM and bit.bit_count() == 1
