"""Building a collection's index again, and refitting its embedding."""
