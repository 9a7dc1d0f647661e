"""Tests of whether an ensemble is isotropic."""
