"""The `postcard` command. It uses the public API of `postcard_core` alone."""
