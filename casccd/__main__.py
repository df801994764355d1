"""`python -m casccd`."""

from casccd.cli import main

if __name__ == "__main__":
    main()
