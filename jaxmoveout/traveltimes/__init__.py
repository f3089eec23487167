"""Methods that need no model: time surfaces, VILS and PP + PS = SS."""
