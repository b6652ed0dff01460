"""Virtual packs, and the rigs that put them behind a bench's instruments."""
