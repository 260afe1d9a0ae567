"""One module for each subcommand: `add_arguments` and `run`. Each imports what it needs late, so help is quick."""
