"""`python -m loopmonitor`."""

from loopmonitor.cli import main

main(prog_name="loopmonitor")
