"""Why a kernel cannot be fused."""


class Unsupported(Exception):
    """The kernel uses something that the fused back end lacks, which the message names."""
