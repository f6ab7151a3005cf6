"""`python -m adabatch_mp`, the same as `adabatch`."""

import sys

from ._cli import main

if __name__ == "__main__":
    sys.exit(main())
