import sys

from cdfci_hpc.commands.main import main

sys.exit(main())
