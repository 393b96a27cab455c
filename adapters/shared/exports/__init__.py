"""What every export to a pulse compiler shares. The public names are in `adapters.export`."""
