"""`python -m stripeless` is the `stripeless` command."""

from stripeless.cli import program

if __name__ == "__main__":
    program()
