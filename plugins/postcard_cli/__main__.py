"""Run the command as `python -m postcard_cli`."""

from postcard_cli.main import main

main(prog_name="postcard")
