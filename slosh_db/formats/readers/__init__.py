"""One module for each format, with a function `read(source, options)` that yields pieces."""
