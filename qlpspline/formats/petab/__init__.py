"""PEtab problems of version 1."""
