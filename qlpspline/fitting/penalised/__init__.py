"""Fits at a finite compliance, by the paper's Algorithm 1."""
