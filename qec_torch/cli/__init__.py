"""The `qec-torch` command. Each subcommand imports torch only once it runs."""
