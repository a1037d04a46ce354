"""One file a dynamic model, and the parts that several share."""
