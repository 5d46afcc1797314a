"""One module to a command, each with a Typer function called `command`."""
