"""The pooling methods that the SLOSH paper compares itself with."""
