"""`python -m gpu_epsi` is the `gpu-epsi` command."""

import sys

from gpu_epsi.cli.main import launch

sys.exit(launch())
