"""The public classes. Each holds one plain value, and calls down for all of its work."""
