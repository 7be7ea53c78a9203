from vicvx.errors import EmptySetError, InputError
from vicvx.sets.base import Product
from vicvx.sets.convex_set import ConvexSet
from vicvx.sets.shorthands import Ball, Box, Polyhedron, ProjectionSet, Simplex
