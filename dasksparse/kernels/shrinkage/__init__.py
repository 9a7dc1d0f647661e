"""The method: shrinking whole degrees, choosing λ, and doing both behind a mask."""
