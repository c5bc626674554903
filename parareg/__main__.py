"""`python -m parareg`."""

import sys

from parareg.cli.main import main

sys.exit(main())
