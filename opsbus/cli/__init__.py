"""The command line. A command imports its solvers when it runs, so that help comes at once."""
