"""`python -m diffgames`."""

from diffgames.cli import main

main()
