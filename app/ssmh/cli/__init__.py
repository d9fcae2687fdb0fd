"""The `ssmh` command. Heavy imports wait inside the functions."""
