"""Marginal likelihoods by Laplace's method, one latent block on another."""
