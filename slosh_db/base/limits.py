"""Limits, far above real use. SQL files name them in braces, as in {KEY_BYTES}."""

DIM = 4096
NUMBERS_PER_SET = 50_000_000  # a float8[] of this size still fits one protocol message
COORDINATE = 1e100  # its square, summed over a set, stays finite
VECTOR_LENGTH = 16_000  # pgvector's own limit
VECTOR_NORM = 1e17  # pgvector sums squares in float32
NAME_BYTES = 256
KEY_BYTES = 1024
JSON_BYTES = 1_000_000
JSON_EXPONENT = 4000  # Python refuses to read much longer integers
JSON_NUMBER = 10**JSON_EXPONENT
METADATA_DEPTH = 100
K = 1_000_000
