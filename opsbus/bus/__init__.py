"""Message types, subjects, the connection and the embedded server."""
