"""`python -m cdfci_hpc.curve JOB`: the same as `python -m cdfci_hpc curve JOB`."""

import sys

from cdfci_hpc.commands.main import main

if __name__ == "__main__":
    sys.exit(main(["curve", *sys.argv[1:]]))
