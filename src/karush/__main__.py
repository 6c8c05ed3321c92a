"""`python -m karush` is the `karush` command."""

import sys

from karush.cli import main

if __name__ == "__main__":
    sys.exit(main())
