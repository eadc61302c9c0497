"""Reading users' files and frames into Arrow batches."""
