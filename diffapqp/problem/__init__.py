"""The APQP, the layer's own units for it, and the check of answers."""
