"""What may be given where a census is wanted."""

from typing import Any

from popjax.census import Census, read_census


def as_census(census: Any) -> Census:
    """`census` itself, or what `read_census` makes of a path or a DataFrame."""
    return census if isinstance(census, Census) else read_census(census)
