"""`python -m qec_torch` is the same as `qec-torch`."""

from .cli.main import main

main()
