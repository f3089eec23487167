"""A model fitted to the traces themselves, whose picking it guides."""
