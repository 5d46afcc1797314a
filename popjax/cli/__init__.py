"""Commands and study files. Nothing here imports JAX until a command runs."""
