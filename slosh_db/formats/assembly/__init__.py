"""Join the readers' pieces into whole, checked sets, across files and in bounded memory."""
