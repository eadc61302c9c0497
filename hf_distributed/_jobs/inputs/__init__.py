"""Reading a command's DATA, and joining other files to it."""
