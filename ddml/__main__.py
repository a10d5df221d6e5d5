"""python -m ddml"""

import sys

from ddml.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
