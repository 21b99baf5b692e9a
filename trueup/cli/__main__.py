"""``python -m trueup.cli``, for where the command is not on the path."""

from trueup.cli import main

main()
