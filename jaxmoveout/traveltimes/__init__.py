"""Methods that need no model: time surfaces, layer stripping (VILS) and PP + PS = SS."""
