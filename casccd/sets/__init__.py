"""Convex sets, each known by its support value and its support point."""

from casccd.sets.base import ConvexSet
from casccd.sets.box import Box
from casccd.sets.ellipsoid import Ellipsoid
from casccd.sets.polytope import Polytope
from casccd.sets.zonotope import Zonotope

__all__ = ["Box", "ConvexSet", "Ellipsoid", "Polytope", "Zonotope"]
