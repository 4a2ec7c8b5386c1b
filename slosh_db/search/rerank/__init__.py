"""Distances between the raw points of sets, for `rerank=`."""
