"""Which starts to follow, when to stop, and which optimum is the answer."""
