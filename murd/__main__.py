import sys

from murd.cli.main import main

sys.exit(main())
