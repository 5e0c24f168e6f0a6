"""`python -m jaxhlcp`."""

import sys

from jaxhlcp._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
