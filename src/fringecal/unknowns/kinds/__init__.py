"""One file for each kind of unknown. `fringecal.unknowns.catalogue` lists them."""
