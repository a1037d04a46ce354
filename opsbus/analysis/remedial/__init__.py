"""The search for a few actions that cure the worst violations and harm nothing."""
