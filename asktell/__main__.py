"""`python -m asktell` is the `asktell` command."""

from asktell.cli import main

if __name__ == "__main__":
    main(prog_name="asktell")
