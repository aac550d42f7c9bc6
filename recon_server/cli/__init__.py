"""The command line, a file a command. Heavy packages are imported inside the commands."""
