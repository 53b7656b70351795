import sys

from jaxpop.cli.main import main

sys.exit(main())
