"""Finding the files that a path stands for, and telling what they hold."""
