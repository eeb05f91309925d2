"""The asv suite. The harness is the working tree's, and the layer is that of the commit timed."""
