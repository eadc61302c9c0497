"""The losses, the penalty, and the problem that they make."""
