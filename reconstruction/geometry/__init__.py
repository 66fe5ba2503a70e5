"""Meshes of triangles or tetrahedra, their surfaces, and sampling on them."""
