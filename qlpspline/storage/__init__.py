"""Keeping a fit or a posterior as versioned JSON. docs/storage.md defines the format."""
