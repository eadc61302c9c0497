"""The solvers, each of which reports ever better points of one problem."""
