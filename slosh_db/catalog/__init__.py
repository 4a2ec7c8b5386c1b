"""A collection's stored definition, and its encoder from sets to stored vectors."""
