"""The files that users save or type. Each reader names the file, the line and the cause of a fault."""
