"""What all layers of reading use: the options, the input, its values, and pieces of sets."""
