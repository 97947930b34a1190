"""Exchanging models and frames with PLUMED and mlcolvar."""
