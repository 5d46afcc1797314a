"""Host-side drivers built on the engine: continuation, boundaries, convergence."""
