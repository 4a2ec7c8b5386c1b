"""Embeddings that learn from a collection's sets: whitening, VLAD and coverage."""
