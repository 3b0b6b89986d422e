"""One module for each command, with `add_arguments(parser)` and `run(arguments)`, which returns the status.

A module's docstring is its help. It imports the library inside `run`, so that `--help` is quick.
"""
