"""Makes the Python programs that `subprocess` starts follow edits, for `--subprocesses`.

A command may reach Python by way of a shell or a wrapper, so its words tell nothing. Instead the
child's environment puts our `sitecustomize` on its path, and says where the parent listens.
"""
