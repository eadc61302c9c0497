"""Reading and writing tables of any format as Arrow batches."""
