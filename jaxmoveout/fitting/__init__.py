"""`invert`, and its result with errors and cautions."""
