picks_from_events = None
