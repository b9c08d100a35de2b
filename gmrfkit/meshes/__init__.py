"""Meshes on a line, in the plane and on the sphere, and what is measured on them."""
