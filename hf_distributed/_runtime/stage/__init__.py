"""Writing a stored result so that a rerun can skip it or resume it."""
