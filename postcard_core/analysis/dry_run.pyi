from postcard_core import dry_run as dry_run
