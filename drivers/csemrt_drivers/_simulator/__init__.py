"""A seeded survey. It shares no signal code with the engine, so their mistakes cannot cancel."""
