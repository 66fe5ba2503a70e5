"""`python -m fluostream`."""

from fluostream.cli import main

main()
