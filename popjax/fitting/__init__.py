"""Census tables, likelihoods, optimisers and uncertainty."""
