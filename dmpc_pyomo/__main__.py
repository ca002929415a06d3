"""`python -m dmpc_pyomo` is the `dmpc` command."""

import sys

from dmpc_pyomo.cli import main

if __name__ == "__main__":
    sys.exit(main())
