"""`python -m jaxmdp`."""

import sys

from jaxmdp.cli import main

if __name__ == "__main__":
    sys.exit(main())
