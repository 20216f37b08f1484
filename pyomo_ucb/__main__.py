import sys

from pyomo_ucb.cli.main import main

sys.exit(main())
