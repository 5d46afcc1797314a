"""Keeps text from a user's file from being run as a formula when a table is opened."""


def as_cell_text(text: object) -> str:
    """`text` as a spreadsheet will show it, not evaluate it."""
    text = str(text)
    return f"'{text}" if text.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) else text
