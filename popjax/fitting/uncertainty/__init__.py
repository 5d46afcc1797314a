"""Standard errors, intervals and draws, and what follows from them."""
