"""`python -m gmengine` is the command line."""

import sys

from gmengine.cli import main

if __name__ == "__main__":
    sys.exit(main())
