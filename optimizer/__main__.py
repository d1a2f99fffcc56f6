import sys

# `python -m` puts the working folder first, where a downloaded model could bring modules of its own.
if not sys.flags.safe_path:
    del sys.path[0]

from switchopt.cli import main

main()
