"""`python -m ssmh`, which does the same as the `ssmh` command."""

from ssmh.cli.main import main

if __name__ == "__main__":
    main()
