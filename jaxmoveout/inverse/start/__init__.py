"""From a poor start to one from which the joint fit converges."""
