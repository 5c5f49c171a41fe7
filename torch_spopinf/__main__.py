"""``python -m torch_spopinf`` is the ``spopinf`` command."""

import sys

from torch_spopinf.cli import main

if __name__ == "__main__":
    sys.exit(main())
