"""Blocks and plain data in; text, HTML and figures out. It knows no result."""
