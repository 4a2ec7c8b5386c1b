"""Tables, SQL and servers. All SQL lives here; sql/ holds the statements and functions."""
