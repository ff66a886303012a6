"""Run the command line as `python -m jaxdsge`."""

import sys

from jaxdsge.cli import main

sys.exit(main())
