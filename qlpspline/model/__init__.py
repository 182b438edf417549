"""What the user stated, as a `Design`, and what was found, as a `Fit`. Both are plain values."""
