"""The default embedding: Sliced-Wasserstein."""
