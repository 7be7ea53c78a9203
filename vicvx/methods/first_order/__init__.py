"""Methods that need only values of F and projections, and the parts that they share."""
