"""`python -m flexagg`."""

import sys

from flexagg.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
