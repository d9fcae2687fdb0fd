"""The `ssmh` command, a file per subcommand. Heavy imports wait inside the functions."""
