"""Several processes and their launchers: messages, locks, shared files and stop signals."""
