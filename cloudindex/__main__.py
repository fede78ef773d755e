"""`python -m cloudindex`."""

from cloudindex.cli.main import run

run()
