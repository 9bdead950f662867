"""The `postcard` command."""
