"""`python -m omkrig`."""

from omkrig.report.cli import main

if __name__ == "__main__":
    main()
