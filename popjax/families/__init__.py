"""Model families: each turns one kind of biology into a step function."""
