"""The XLA back end: any kernel, on any device."""
