"""`python -m torchapprox`, which is also how `torchrun` and `accelerate launch` start the command."""

import sys

from torchapprox.cli import main

sys.exit(main())
