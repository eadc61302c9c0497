"""Reading a graph in any form as batches of edges."""
