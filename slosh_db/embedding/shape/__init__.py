"""Embeddings of shapes and paths: local geometry, pose, and resampling."""
