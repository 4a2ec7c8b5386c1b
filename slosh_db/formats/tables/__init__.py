"""What readers share to turn named columns, or the fields of a record, into pieces of sets."""
