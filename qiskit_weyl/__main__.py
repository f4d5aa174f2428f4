"""``python -m qiskit_weyl`` runs the command line."""

import sys

from qiskit_weyl.cli import main

if __name__ == "__main__":
    sys.exit(main())
