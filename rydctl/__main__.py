"""`python -m rydctl`."""

from rydctl.cli.app import main

if __name__ == "__main__":
    main()
