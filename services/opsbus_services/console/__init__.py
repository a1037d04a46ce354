"""The control room's page, and what feeds it."""
