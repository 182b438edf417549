"""Keeping a fit as versioned JSON. docs/storage.md defines the format."""
