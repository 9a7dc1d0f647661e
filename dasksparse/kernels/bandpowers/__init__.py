"""The pseudo-C_ℓ estimator: bands, their coupling by a mask, and smooth masks."""
