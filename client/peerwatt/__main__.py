"""`python -m peerwatt`."""

from peerwatt.cli import main

if __name__ == "__main__":
    main()
