"""`python -m dolfrac`."""

from dolfrac.cli.main import main

main()
