"""Reading the features of the samples in any layout."""
