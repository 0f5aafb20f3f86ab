"""`python -m rmhmc_fenics_cli` is the command too."""

import sys

from rmhmc_fenics_cli.main import command

sys.exit(command())
