"""`python -m cloudindex`."""

from cloudindex.cli.main import main

main()
