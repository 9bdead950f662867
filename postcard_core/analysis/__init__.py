"""`analyze`, the calls that are short for it, and their results."""
